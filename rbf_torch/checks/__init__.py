"""The warnings after a fit. A check reads a `Fitted`, changes nothing in it, and returns notices."""

from .diagnosis import diagnose
from .gross_errors import standing_out
from .overshoot import gaps_add_little
from .residuals import check_any_solved, check_residuals, miss_message
from .revisions import check_copies, check_surprise
