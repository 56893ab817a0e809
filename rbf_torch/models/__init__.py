"""The contents of a model: the surface that each route builds, the report, and the file."""

from .attributes import contents_of, describe_anisotropy
from .composite import Composite
from .contents import Contents
from .features import feature_jets
from .file import read_model, write_model
from .frame import Frame, joined
from .functionals import Derivative, derivative_std, derivatives, read_derivative
from .global_surface import GlobalSurface
from .iterative_surface import IterativeSurface
from .levels import Levels, precisions, sharpened
from .mapping import model_map
from .neighbor_surface import NeighborSurface
from .patch_surface import PatchSurface, solved_or_mean
from .pickling import Picklable
from .refitting import notable_residual, refitted
from .report import Report
from .stencils import stencil_map
from .surface import NOTABLE_RESIDUAL, Surface, notable_residuals, rms, value_range
from .trend import Trended
from .uncertainty import averages, covariances, predictive_std, samples

__all__ = [
    "NOTABLE_RESIDUAL",
    "Composite",
    "Contents",
    "Derivative",
    "Frame",
    "GlobalSurface",
    "IterativeSurface",
    "Levels",
    "NeighborSurface",
    "PatchSurface",
    "Picklable",
    "Report",
    "Surface",
    "Trended",
    "averages",
    "contents_of",
    "covariances",
    "derivative_std",
    "derivatives",
    "describe_anisotropy",
    "feature_jets",
    "joined",
    "model_map",
    "notable_residual",
    "notable_residuals",
    "precisions",
    "predictive_std",
    "read_derivative",
    "read_model",
    "refitted",
    "rms",
    "samples",
    "sharpened",
    "solved_or_mean",
    "stencil_map",
    "value_range",
    "write_model",
]
