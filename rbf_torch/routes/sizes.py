"""Every size at which the route or its systems change, by the dimension of the data."""

from typing import NamedTuple


class Sizes(NamedTuple):
    # The points of the one dense factorisation that takes as long as a local fit of a few thousand points:
    interpolating: int  # of exact values, where each patch tunes its own ε
    smoothing: int  # of noisy values
    patch: int  # points in a patch; 0 where patches would need too many to overlap
    neighbors: int  # the nearest points of a query


SIZES = (
    Sizes(750, 1_300, 20, 20),
    Sizes(1_700, 2_000, 48, 48),
    Sizes(2_600, 2_300, 100, 80),
    Sizes(3_500, 2_300, 160, 150),
    Sizes(5_000, 4_300, 0, 150),  # five dimensions and more
)
DENSE_IF_GIVEN = 10_000  # with nothing to tune, one factorisation takes seconds
DENSE_IF_NAMED = 5_000  # for a tuned fit with a named kernel or search, where patches could serve
# A global solve of more points takes minutes, and is made only where far points matter.
ITERATIVE_IF_BETTER = 150_000
DENSE_IF_BETTER = 40_000  # where conjugate gradients cannot serve
PATCH_DIMENSIONS = sum(row.patch > 0 for row in SIZES)


def sizes_for(dimensions: int) -> Sizes:
    return SIZES[min(dimensions, len(SIZES)) - 1]
