"""Batched operations on tensors: kernels, distances, expansions, and how work is cut to fit memory.

Nothing here knows what is being fitted, or why.
"""

from . import trials
from .algebra.bordered import Bordered
from .algebra.evaluation import Evaluation
from .algebra.linear_maps import Dense, LinearMap, Sparse
from .algebra.stencils import stencil_weights
from .algebra.systems import LANES_UP_TO, Cholesky, entry_size, factorise_systems, in_lanes, trials_in_lanes
from .backend import may_fuse, path_name, reference_only
from .expansions.expansion import Expansion
from .expansions.functional import Asked, Functional, is_value
from .expansions.hermite import (
    HermiteExpansion,
    HermitePartition,
    takes_gradient_data,
)
from .expansions.matrix import assemble
from .expansions.partition import PartitionOfUnity
from .expansions.products import Multiplier, kernel_multiplier, kernel_product
from .geometry.cells import cell_means, cell_sums, cells_of, side_for
from .geometry.cover import Cover
from .geometry.distances import by_axis, squared_distances
from .geometry.gaps import Gaps, among_the_rest, places_like, probe_points
from .geometry.local_means import local_mean
from .geometry.orders import (
    first_occurrences,
    maximin_order,
    outward_rows,
    shuffled_rows,
    spread_rows,
    stable_maximin_order,
    vecchia_order,
)
from .geometry.point_sets import (
    CLOSE,
    along_a_line,
    axis_lengths,
    close_pairs,
    distinct_counts,
    mean_point,
    median_point,
    nearest_distances,
    ranked,
    spacing_and_radius,
)
from .geometry.searches import (
    make_tree,
    nearest_in_members,
    nearest_others,
    nearest_rows,
    nearest_sites,
    searcher,
)
from .geometry.sphere import Manifold, Sphere, from_circle, on_circle, on_sphere, sphere_jacobian, to_lonlat
from .geometry.trees import PointTree
from .geometry.winding import Sheet
from .kernels.built_in import KERNELS, SPLINE, resolve_kernel
from .kernels.jets import jet_of, jet_parts, jet_product, jet_size, jet_through, outer
from .kernels.kernel import Kernel, Traits
from .kernels.polynomials import monomials, orthonormalise, term_count
from .runtime.batch import Batch, gather_rows, masked, selector, take_rows
from .runtime.in_place import made_definite
from .runtime.linalg import (
    definite,
    load_linear_algebra,
    lu_solve,
    product,
    solve_triangular,
    square_root,
    triangulate,
)
from .runtime.memory import card_bytes, free_bytes, has_room, return_freed_memory, within_memory
from .runtime.precision import full_precision
from .runtime.threads import in_turns, on_one_thread, thread_count, threads_for
from .runtime.tiling import MOST_EIGENPROBLEMS, MOST_MATRICES, chunk_members, map_chunks, spans, tile_elements
from .runtime.tracing import (
    is_recorded,
    is_traced,
    only_backward,
    uncompiled,
    with_partial_gradient,
    without_gradient,
)
from .runtime.transfers import FEW_POINTS, Steps, Stepwise, host_if_few, side_by_side, uploaded
from .shared.curves import bounding_box, curve_order, sorted_values, thinned
from .shared.factored import Factored, Systems
