"""Arrays, options and given parameters become one checked job, and queries become members.

Every `InputError` about data or options is raised here, before any work.
"""

from .additions import appended, merged_anew, read_additions, unmerged
from .arrays import HOST, dates_as_days, plain_array, to_tensor
from .covariates import categories_in, coded, read_covariates, text_of
from .data import Data, largest_sizes, read_data, read_new_values
from .devices import ANY_GPU, choose_device, why_unusable
from .faults import Fault
from .flats import onto_flat
from .job import Draft, Job
from .layout import Layout, flattened_query, read_query, times_as_fitted
from .maps import CoordinateMap, read_periods
from .options import Options, SolidOptions, is_auto
from .parameters import check_positive
from .repeats import pooled_by_site
from .rounding import decimal_steps
from .sets import epsilons_of, naming, read_sets
from .size import Choice, Size
from .sources import Sources, moved_rows
from .values import Limits, ValueMap, read_limits, read_transform
