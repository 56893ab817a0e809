"""A partition of unity: small dense fits on overlapping patches, solved as batches and blended."""

from .route import PATCH_DIMENSIONS, Patches

__all__ = ["PATCH_DIMENSIONS", "Patches"]
