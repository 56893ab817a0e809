"""The numbers that a user gives for ε, the smoothing and the scales, checked against the data's shape."""

from typing import Any

import torch
from torch import Tensor

from ..solvers import Parameters
from ..support import InputError, listing
from .arrays import is_pandas, to_tensor
from .layout import Layout
from .options import Options, is_auto


def read_parameters(
    options: Options, layout: Layout, keep: Tensor, axes: int
) -> tuple[Parameters, Tensor | None]:
    """Parameters with placeholders for what is to be tuned, and each point's share of the smoothing."""
    members, count = keep.shape
    batch, device = layout.batch_shape, keep.device

    def read(name: str, value: Any, shapes: dict[str, tuple[int, ...]]) -> Tensor:
        numbers = to_tensor(name, value, device)
        if numbers.shape not in shapes.values():
            allowed = " or ".join(
                f"{words} {shape}" for shape, words in {s: w for w, s in shapes.items()}.items()
            )
            raise InputError(f"{name} has shape {tuple(numbers.shape)}, but must be 'auto' or {allowed}.")
        return numbers

    per_member = {"one per batch member": batch, "a number": ()}
    epsilon = read("epsilon", 1.0 if is_auto(options.epsilon) else options.epsilon, per_member)
    check_positive("epsilon", epsilon)

    given_scales = options.scales
    if given_scales is None or is_auto(given_scales):
        scales = torch.ones(axes, dtype=torch.float64, device=device)
    else:
        if is_pandas(given_scales, "Series") and layout.columns:
            given_scales = _in_column_order(given_scales, layout.columns)
        shapes = {"one per member and axis": (*batch, axes), "one length per axis": (axes,), "a number": ()}
        scales = read("scales", given_scales, shapes)
        check_positive("scales", scales)

    per_point = {"one per member and point": (*batch, count), "one per point": (count,)}
    smoothing = read(
        "smoothing", 0.0 if is_auto(options.smoothing) else options.smoothing, per_member | per_point
    )
    noise = None
    if smoothing.shape in per_point.values():
        noise = torch.where(keep, smoothing.expand(*batch, count).reshape(members, count), 0.0)
        # The shares need something to be shares of, or their gradient is lost at zero.
        smoothing = noise.detach().amax(1).clamp(min=1e-100 * noise.requires_grad).reshape(batch)
    check_positive("smoothing", smoothing if noise is None else noise, zero_allowed=True)
    smoothing = smoothing.expand(batch).reshape(members)
    if noise is not None:
        smoothing_of_row = smoothing[:, None]
        noise = torch.where(smoothing_of_row > 0, noise / smoothing_of_row.clamp(min=1e-300), 1.0)
    scales = scales.expand(*batch, axes).reshape(members, axes)
    return Parameters(epsilon.expand(batch).reshape(members), smoothing, scales), noise


def _in_column_order(scales: Any, columns: tuple[str, ...]) -> Any:
    if sorted(map(str, scales.index)) == sorted(columns):
        return scales.rename(str)[list(columns)]
    if list(scales.index) != list(range(len(scales))):
        raise InputError(
            f"scales is labelled {listing(list(scales.index))}, but the columns of x are {listing(columns)}. "
            "Give one length for each of those."
        )
    return scales


def check_positive(name: str, values: Tensor, zero_allowed: bool = False) -> None:
    bad = ~(values.isfinite() & ((values >= 0) if zero_allowed else (values > 0)))
    if bad.any():
        bound = "at least 0" if zero_allowed else "above 0"
        raise InputError(f"{name} must be finite and {bound}, but holds {values[bad][0].item()}.")
