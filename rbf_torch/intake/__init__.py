"""Arrays, options and given parameters become one checked job, and queries become members.

Every `InputError` about data or options is raised here, before any work.
"""

from .arrays import plain_array, to_tensor
from .data import check_same_order, read_data
from .devices import choose_device, why_unusable
from .groups import Group, prepare_groups
from .job import Job, prepare
from .layout import Layout, read_query
from .options import Options, is_auto
from .parameters import check_positive
from .size import Choice, Size

__all__ = [
    "Choice",
    "Group",
    "Job",
    "Layout",
    "Options",
    "Size",
    "check_positive",
    "check_same_order",
    "choose_device",
    "is_auto",
    "plain_array",
    "prepare",
    "prepare_groups",
    "read_data",
    "read_query",
    "to_tensor",
    "why_unusable",
]
