"""Arrays, options and given parameters become one checked job, and queries become members.

Every `InputError` about data or options is raised here, before any work.
"""

from .additions import read_additions, with_additions
from .arrays import HOST, dates_as_days, plain_array, to_tensor
from .covariates import categories_in, coded, level_values, read_covariates
from .data import Data, read_data, read_new_values
from .devices import ANY_GPU, choose_device, why_unusable
from .job import Draft, Job
from .layout import Layout, read_query, times_as_fitted
from .maps import CoordinateMap
from .options import Options, is_auto
from .parameters import check_positive
from .repeats import pooled_by_site
from .sets import epsilons_of, naming, read_sets
from .size import Choice, Size
from .sources import Sources

__all__ = [
    "ANY_GPU",
    "HOST",
    "Choice",
    "CoordinateMap",
    "Data",
    "Draft",
    "Job",
    "Layout",
    "Options",
    "Size",
    "Sources",
    "categories_in",
    "check_positive",
    "choose_device",
    "coded",
    "dates_as_days",
    "epsilons_of",
    "is_auto",
    "level_values",
    "naming",
    "plain_array",
    "pooled_by_site",
    "read_additions",
    "read_covariates",
    "read_data",
    "read_new_values",
    "read_query",
    "read_sets",
    "times_as_fitted",
    "to_tensor",
    "why_unusable",
    "with_additions",
]
