"""The ``rbf`` accessor of `xarray.DataArray`. Importing this module registers it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields
from functools import partial
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .intake import Options
from .ops import spread_rows
from .slices import Slices, answers_of
from .support import InputError, listing, require
from .tuning import SAMPLED_MEMBERS

if TYPE_CHECKING:
    import xarray as xr
else:
    xr = require("xarray", "xarray", "rbf_torch.xarray")

__all__ = ["RBFAccessor"]

# The units by which the CF conventions mark each, in lower case and without underscores.
_DEGREES = {
    "longitude": ("degreeseast", "degreeeast", "degreese", "degreee"),
    "latitude": ("degreesnorth", "degreenorth", "degreesn", "degreen"),
}
_OPTIONS = {field.name for field in fields(Options)}
_SAMPLED_SLICES = 8 * SAMPLED_MEMBERS  # some may be empty


@xr.register_dataarray_accessor("rbf")
class RBFAccessor:
    """Scattered interpolation of each slice of an array, as ``array.rbf``.

    The coordinates that you name are the position. The dimensions that they span hold the sites, and all
    others are the batch. NaN is a missing value. Longitude and latitude are known by their CF attributes,
    and then distances are those on the sphere. An array that Dask backs stays lazy, chunk by chunk.

    Each slice is tuned alone, unless ``shared=True``. A slice with no data gives NaN, and a warning.

    Examples
    --------
    >>> import xarray as xr
    >>> import rbf_torch.xarray
    >>> array = xr.DataArray([[0, 1, 2, 3], [0, 2, None, 6]], {"x": [0, 1, 2, 3]}, ["day", "x"]).astype(float)
    >>> array.rbf.interp(x=[0.5, 2.5], kernel="cubic").round(6).values.tolist()
    [[0.5, 2.5], [1.0, 5.0]]
    >>> array.rbf.interpolate_na("x", kernel="cubic").round(6).values[1].tolist()
    [0.0, 2.0, 4.0, 6.0]
    """

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    def interp(
        self, coords: Mapping[Hashable, Any] | None = None, /, *, std: bool = False, **arguments: Any
    ) -> xr.DataArray | xr.Dataset:
        """Interpolate to a grid, or to other sites.

        Parameters
        ----------
        coords : mapping, optional
            As the keywords, for a coordinate whose name is no keyword, or is that of an option.
        std : bool, default False
            Whether to give the standard deviation of the error too.
        **arguments
            For each coordinate of the position, and for each covariate, where the answers are wanted. A plain
            list becomes a dimension of that name, so several make a grid. DataArrays are broadcast by their
            dimensions, so those that share one are other sites. Any other keyword is an option of `fit`,
            where `weights` is a DataArray, and `covariates` names coordinates.

        Returns
        -------
        DataArray or Dataset
            With the name, the attributes and the batch's coordinates of this array. With `std`, a Dataset
            that holds ``NAME`` and ``NAME_std``.
        """
        array = self._array
        options = {name: arguments.pop(name) for name in _OPTIONS & set(arguments)}
        stated = [*(coords or {}).items(), *arguments.items()]
        targets: dict[Hashable, xr.DataArray] = {name: self._target(name, value) for name, value in stated}
        if not targets:
            raise InputError(
                f"Say where to interpolate, by any of the coordinates {listing(array.coords, 10)}."
            )
        site_dims = self._dims_of(targets)
        places = xr.broadcast(*targets.values())
        if clash := set(places[0].dims) & (set(array.dims) - set(site_dims)):
            raise InputError(
                f"The places to interpolate to vary along {listing(clash)}, which is the batch. Give all the "
                "slices the same places, or rename that dimension."
            )
        queries = pd.DataFrame(
            {str(name): each.values.ravel() for name, each in zip(targets, places, strict=True)}
        )
        answers = self._mapped([*targets], site_dims, queries, dict(places[0].sizes), std, options)
        labels = {name: each.variable for place in places for name, each in place.coords.items()}
        labels |= {name: target.variable for name, target in targets.items()}
        return self._packed([answer.assign_coords(labels) for answer in answers])

    def interpolate_na(
        self, coords: Hashable | Sequence[Hashable], std: bool = False, **options: Any
    ) -> xr.DataArray | xr.Dataset:
        """Fill the gaps of each slice. The values that are there stay as they are.

        Parameters
        ----------
        coords : str or list of str
            The coordinates of the position, and any covariates. A dimension without one counts 0, 1, 2, ….
        std : bool, default False
            Whether to give the standard deviation of the error too. It is 0 where a value was there.
        **options
            As for `interp`.

        Returns
        -------
        DataArray or Dataset
            Like this array. With `std`, a Dataset that holds ``NAME`` and ``NAME_std``.
        """
        array, names = self._array, list(coords) if isinstance(coords, list | tuple) else [coords]
        site_dims = self._dims_of(names)
        answers = self._mapped(
            names, site_dims, None, {dim: array.sizes[dim] for dim in site_dims}, std, options
        )
        return self._packed([answer.transpose(*array.dims).assign_coords(array.coords) for answer in answers])

    def _coordinate(self, name: Hashable) -> xr.DataArray:
        if name not in self._array.coords and name not in self._array.dims:
            raise InputError(
                f"{name!r} is neither an option nor a coordinate. "
                f"This array has {listing(self._array.coords, 10)}."
            )
        return self._array[name]

    def _dims_of(self, names: Any) -> list[Hashable]:
        spanned = {dim for name in names for dim in self._coordinate(name).dims}
        if not spanned:
            raise InputError(f"{listing(names)} span no dimension, so there is only one site. Name others.")
        return [dim for dim in self._array.dims if dim in spanned]

    def _target(self, name: Hashable, value: Any) -> xr.DataArray:
        attributes = self._coordinate(name).attrs
        if isinstance(value, xr.DataArray):
            return value.assign_attrs(attributes | value.attrs)
        if np.ndim(value) > 1:
            raise InputError(
                f"{name} has {np.ndim(value)} dimensions. Give it as a DataArray, which names them."
            )
        value = np.asarray(value, "datetime64[ns]" if self._coordinate(name).dtype.kind == "M" else None)
        return xr.DataArray(value, dims=[name] * value.ndim, attrs=attributes)

    def _mapped(
        self, names: list[Hashable], site_dims: list[Hashable], queries: pd.DataFrame | None,
        sizes: dict[Hashable, int], std: bool, options: dict[str, Any],
    ) -> list[xr.DataArray]:  # fmt: skip
        """The values, and perhaps their deviations, at the `queries`, or with None in the gaps."""
        array, shape = self._array, {dim: self._array.sizes[dim] for dim in site_dims}
        if array.dtype.kind not in "biuf":
            raise InputError(f"The array holds {array.dtype}, and only real numbers can be interpolated.")
        position = [name for name in names if name not in (options.get("covariates") or ())]
        if all(angles := [self._marked(position, kind) for kind in _DEGREES]):
            options = {"metric": "lonlat"} | options
            names = (
                [*angles, *(name for name in names if name not in angles)]
                if options["metric"] == "lonlat"
                else names
            )
        sites = {str(name): self._coordinate(name).variable.set_dims(shape).data for name in names}
        weights = options.pop("weights", None)
        if not (
            weights is None or (isinstance(weights, xr.DataArray) and set(weights.dims) <= set(array.dims))
        ):
            raise InputError("weights must be a DataArray over some of this array's dimensions.")
        inputs = (
            [array]
            if weights is None
            else [array, xr.align(array, weights, join="left")[1].broadcast_like(array)]
        )
        if array.chunks:  # each slice must lie in one chunk
            is_cut = any(len(array.chunksizes[dim]) > 1 for dim in site_dims)
            whole: Any = {
                dim: -1 if dim in site_dims else "auto" if is_cut else array.chunksizes[dim]
                for dim in array.dims
            }
            inputs = [each.chunk(whole) for each in inputs]
        work = Slices(queries, tuple(shape.values()), tuple(sizes.values()), Options.named(**options), std)
        answers = xr.apply_ufunc(
            answers_of, self._prepared(work, sites, inputs, site_dims), *inputs,
            input_core_dims=[[], *[site_dims] * len(inputs)], output_core_dims=[[*sizes]] * (1 + std),
            exclude_dims=set(site_dims), dask="parallelized", output_dtypes=[float] * (1 + std),
            dask_gufunc_kwargs={"output_sizes": sizes}, keep_attrs=False,
        )  # fmt: skip
        batch = {
            name: each.variable for name, each in array.coords.items() if not set(each.dims) & set(site_dims)
        }
        return [answer.assign_coords(batch) for answer in (answers if std else [answers])]

    def _marked(self, names: list[Hashable], kind: str) -> Hashable | None:
        for name in names:
            attributes = self._coordinate(name).attrs
            units = str(attributes.get("units", "")).lower().replace("_", "")
            if attributes.get("standard_name") == kind or units in _DEGREES[kind]:
                return name
        return None

    def _prepared(
        self, work: Slices, sites: dict[str, Any], inputs: list[xr.DataArray], site_dims: list[Hashable]
    ) -> xr.Variable:
        """What all the chunks need, as an array of one object, which is lazy if this array is."""
        batch, samples = {dim: size for dim, size in self._array.sizes.items() if dim not in site_dims}, []
        if work.options.shared and (count := prod(batch.values())) > 1:
            places = np.unravel_index(np.unique(spread_rows(count, _SAMPLED_SLICES)), [*batch.values()])
            picks = {dim: xr.Variable("rbf_sample", at) for dim, at in zip(batch, places, strict=True)}
            samples = [each.variable.isel(picks).transpose("rbf_sample", *site_dims).data for each in inputs]
        if not self._array.chunks:
            sites = {name: np.asarray(each) for name, each in sites.items()}
            return xr.Variable((), work.prepared(sites, [*map(np.asarray, samples)]))
        import dask.array

        # Dask would take a dataclass apart to look for tasks in it.
        prepare = dask.delayed(partial(Slices.prepared, work), pure=False)
        return xr.Variable((), dask.array.from_delayed(prepare(sites, samples), (), object))

    def _packed(self, answers: list[xr.DataArray]) -> xr.DataArray | xr.Dataset:
        array = self._array
        values = answers[0].rename(array.name).assign_attrs(array.attrs)
        if len(answers) == 1:
            return values
        name = "value" if array.name is None else array.name
        attributes = {"long_name": f"standard deviation of the error of {array.attrs.get('long_name', name)}"}
        attributes |= {"units": array.attrs["units"]} if "units" in array.attrs else {}
        return xr.Dataset({name: values, f"{name}_std": answers[1].assign_attrs(attributes)})
