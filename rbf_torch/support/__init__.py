"""What every layer needs, and that knows nothing of fitting: errors, warnings, progress bars and safe writes.

Nothing here imports torch, so that the command line starts quickly.
"""

from .atomic import replacing
from .choices import Auto, KernelName, Method, Metric, NanPolicy, Score, Transform
from .errors import FitError, FitWarning, InputError, check_choice, listing, numbered, require, warn
from .forks import was_forked
from .memory import free_memory
from .names import public
from .notices import Notices
from .progress import bar, hidden, showing, status
from .veils import cut_at_traces, draw_traces, veil_curve, veil_map
