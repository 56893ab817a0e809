"""What a fit returns: the model, its report, its file, and the surface that each route builds."""

from .global_surface import GlobalSurface
from .model import Model, load
from .patch_surface import PatchSurface, patch_problem
from .report import Report
from .surface import Surface

__all__ = ["GlobalSurface", "Model", "PatchSurface", "Report", "Surface", "load", "patch_problem"]
