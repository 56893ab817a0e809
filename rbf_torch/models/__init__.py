"""What a fit returns: the model, its report, its file, and the surface that each route builds."""

from .global_surface import GlobalSurface
from .layered_surface import Layered, Whole, candidates
from .model import Model, load
from .patch_surface import PatchSurface, patch_problem, solved_or_mean
from .report import Report
from .surface import Surface, rms

__all__ = [
    "GlobalSurface",
    "Layered",
    "Model",
    "PatchSurface",
    "Report",
    "Surface",
    "Whole",
    "candidates",
    "load",
    "patch_problem",
    "rms",
    "solved_or_mean",
]
