"""The contents of a model: the surface that each route builds, the report, and the file."""

from .attributes import contents_of, describe_anisotropy
from .composite import Composite
from .contents import Contents
from .file import read_model, write_model
from .frame import Frame, joined
from .global_surface import GlobalSurface
from .iterative_surface import IterativeSurface
from .levels import Levels, precisions, sharpened
from .neighbor_surface import NeighborSurface
from .patch_surface import PatchSurface, solved_or_mean
from .pickling import Picklable
from .refitting import notable_residual, refitted
from .report import Report
from .surface import NOTABLE_RESIDUAL, Surface, notable_residuals, rms, value_range
from .uncertainty import covariances, predictive_std, samples

__all__ = [
    "NOTABLE_RESIDUAL",
    "Composite",
    "Contents",
    "Frame",
    "GlobalSurface",
    "IterativeSurface",
    "Levels",
    "NeighborSurface",
    "PatchSurface",
    "Picklable",
    "Report",
    "Surface",
    "contents_of",
    "covariances",
    "describe_anisotropy",
    "joined",
    "notable_residual",
    "notable_residuals",
    "precisions",
    "predictive_std",
    "read_model",
    "refitted",
    "rms",
    "samples",
    "sharpened",
    "solved_or_mean",
    "value_range",
    "write_model",
]
