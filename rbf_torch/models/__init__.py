"""What a fit returns: the model, its report, its file, and the surface that each route builds."""

from .frame import Frame
from .global_surface import GlobalSurface
from .layered_surface import Layered, Whole, candidates
from .model import Model, load
from .neighbor_surface import NeighborSurface
from .patch_surface import PatchSurface, solved_or_mean
from .report import Report
from .surface import NOTABLE_MISS, Surface, rms

__all__ = [
    "NOTABLE_MISS",
    "Frame",
    "GlobalSurface",
    "Layered",
    "Model",
    "NeighborSurface",
    "PatchSurface",
    "Report",
    "Surface",
    "Whole",
    "candidates",
    "load",
    "rms",
    "solved_or_mean",
]
