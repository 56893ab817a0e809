"""The dtype and the shape of each tensor of a model. Fused loops trust them, so a file's are checked."""

import re

import torch
from torch import Tensor

from ..ops import term_count

# A size is a number, or a letter that stands for one size throughout. ? marks an optional tensor.
_DATA = "x:B,n,d y:B,n,k origin:B,1,d smoothing:B scales:B,d"
_DATA += " mask?:B,n noise?:B,n scatter?:B,1,k directions?:B,n,d"
_NEIGHBORS = f"{_DATA} epsilon:B jitter:B order:n bands:b,2 variances:b sharpness:1"
_SHAPES = {
    "global": f"{_DATA} centers?:B,m,d center_mask?:B,m picked?:B epsilon:B jitter:B "
    "coefficients:B,m,k tail:B,t,k width:B,1,d",
    "patches": f"{_DATA} index:P,p epsilon:P jitter:P coefficients:P,p,k tail:P,t,k width:P,1,d "
    "projection:d,r balls:P,r radii:P box:3,r",
    "neighbors": _NEIGHBORS,
    "iterative": f"{_NEIGHBORS} coefficients:B,n,k tail:B,t,k width:B,1,d held_out:B,h,k",
    "composite": "y:B,n,k rows:r weights:l,k",
    "levels": "x:B,n,d y:B,n,k origin:B,1,d noise?:B,n scatter?:B,1,k cells:l,n metric:B,d",
    "trend": "x:B,n,d y:B,n,k origin:B,1,d noise?:B,n scatter?:B,1,k axes:a columns:c levels:c middle:f "
    "contrasts:f,n spread:k,f,f row?:B,n share?:B,n",
    "frame": "rotation?:B,d,d outliers?:B,n,o row?:B,n share?:B,n measured?:B,n,k",
}
_DTYPES = {
    **dict.fromkeys(("mask", "center_mask", "outliers"), (torch.bool,)),
    **dict.fromkeys(
        ("picked", "index", "order", "bands", "rows", "row", "cells", "axes", "columns"),
        (torch.int32, torch.int64),
    ),
}


def check_state(kind: str, state: dict[str, Tensor], axes: int, degree: int = -1) -> None:
    """Raises a ValueError that names the first tensor at fault."""
    sizes = {"d": axes, "t": term_count(axes, degree)} | ({} if kind in ("global", "frame") else {"B": 1})
    if kind == "global" and "centers" not in state:
        sizes["m"] = state["x"].shape[1]
    for name, optional, letters in re.findall(r"(\w+)(\??):(\S+)", _SHAPES[kind]):
        if optional and name not in state:
            continue
        value, dtypes = state[name], _DTYPES.get(name, (torch.float64,))
        if value.dtype not in dtypes:
            raise ValueError(f"{name} holds {value.dtype}, not {dtypes[-1]}")
        pairs = zip(letters.split(","), [*value.shape, -1, -1, -1], strict=False)
        shape = tuple(
            int(letter) if letter.isdigit() else sizes.setdefault(letter, size) for letter, size in pairs
        )
        if value.shape != shape:
            raise ValueError(f"{name} has shape {tuple(value.shape)}, not {shape}")
