"""What the columns of a table mean: which are the position, which are labels, and which cells are gaps."""

from .choosing import find_columns, fit_coordinates, query_columns
from .defaults import default_coordinates, flag_for, suggested_columns
from .gradients import arrange_gradients
from .names import are_degrees, are_north_first, map_axes, name_a_position, placed_axes
from .numbers import describe_gaps, read_numbers, refuse_totals
from .position import find_position
from .vectors import vectors

__all__ = [
    "are_degrees",
    "are_north_first",
    "arrange_gradients",
    "default_coordinates",
    "describe_gaps",
    "find_columns",
    "find_position",
    "fit_coordinates",
    "flag_for",
    "map_axes",
    "name_a_position",
    "placed_axes",
    "query_columns",
    "read_numbers",
    "refuse_totals",
    "suggested_columns",
    "vectors",
]
