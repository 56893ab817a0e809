"""What the columns of a table mean: which are the position, which are labels, and which cells are gaps."""

from .choosing import find_columns, fit_coordinates, query_columns
from .defaults import default_coordinates, flag_for
from .gradients import arrange_gradients
from .names import are_degrees, are_north_first, map_axes, name_a_position, placed_axes, vectors
from .numbers import describe_gaps, read_numbers, refuse_totals
from .position import find_position
