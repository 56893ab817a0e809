"""Arrays, options and given parameters become one checked job, and queries become members.

Every `InputError` about data or options is raised here, before any work.
"""

from .arrays import choose_device, to_tensor
from .job import Job, prepare
from .layout import Layout, read_query
from .options import Options, is_auto
from .parameters import check_positive
from .size import Choice, Size

__all__ = [
    "Choice",
    "Job",
    "Layout",
    "Options",
    "Size",
    "check_positive",
    "choose_device",
    "is_auto",
    "prepare",
    "read_query",
    "to_tensor",
]
