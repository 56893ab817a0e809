"""The ways to a plain fit, which has one kernel for each member, and the choice among them.

Each route is one row of `table.ROUTES`.
"""

from .cluster import moved, run_all, worker_count, workers_of
from .costs import dense_limit
from .groups import Group, prepare_groups
from .plain import fit_plain, routed, solve_plain, surveyed, tune_plain
from .preparing import prepare
from .route import Built, Fitted, Tuned, one_each
from .sizes import DENSE_IF_GIVEN, PATCH_DIMENSIONS, sizes_for
from .table import ROUTES, check_method, choose_route, dense_reason
