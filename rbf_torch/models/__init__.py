"""What a model holds: the surface that each route builds, their sums and blends, and the report."""

from .attributes import Attributes, contents_of, describe_anisotropy
from .contents import Contents
from .frame import Frame, joined
from .functionals import Derivative, derivative_std, derivatives, read_derivative
from .global_surface import GlobalSurface
from .hull import outside
from .isosurface import Lattice, Mesh, isosurface, pieces_near, pieces_of
from .iterative_surface import IterativeSurface
from .kernel_surface import SECOND_FIT_IS_CHEAP, KernelSurface
from .mapping import model_map
from .members import measure_together, member_of
from .neighbor_surface import SAMPLED, NeighborSurface
from .patch_surface import PatchSurface, solved_or_mean
from .record import Record
from .report import Report
from .residuals import NOTABLE_RESIDUAL, rms, value_range
from .stencils import stencil_map
from .sums import (
    CONSTANT,
    Blend,
    FaultErrors,
    FaultTerm,
    FitTerm,
    LayerErrors,
    Layers,
    Level,
    LevelErrors,
    Sum,
    Trend,
    TrendErrors,
    feature_jets,
    in_fault_space,
    in_layers,
    precisions,
)
from .surface import Surface
from .uncertainty import averages, covariances, predictive_std, quantiles, samples
