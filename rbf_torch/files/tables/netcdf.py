"""A netCDF file's variables, placed by the file's own coordinate variables, as the CF conventions say."""

import math
import posixpath
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ...support import InputError, listing
from ..geo import Frame, is_geographic, library, parse_crs, system
from ..memory import check_room
from ..notes import note
from .cells import name_key
from .rasters import Raster, check_bands, named_bands, prj_crs
from .unpacking import Unpacked

# The words in an eastward and in a northward coordinate's name, standard name, units or axis.
_AXES = (
    re.compile(r"x|r?lon|(grid_)?longitude|easting|projection_x_coordinate|degrees?_?e(ast)?"),
    re.compile(r"y|r?lat|(grid_)?latitude|northing|projection_y_coordinate|degrees?_?n(orth)?"),
)
_REFERENCES = ("bounds", "climatology", "coordinates", "grid_mapping")
_METRES = {"m(et(er|re)s?)?": 1, "km|kilomet.*": 1000, "ft|f[oe]+t": 0.3048, "us.survey.f.*": 1200 / 3937}


def is_netcdf(data: bytes) -> bool:
    return bool(re.match(rb"CDF[\x01\x02\x05]|\x89HDF\r\n", data))


def read_netcdf(file: Unpacked, with_values: bool = True, expected: Sequence[str] = ()) -> Raster:
    """From the bytes, so that the library sees no path, which it might take for a URL."""
    netcdf = library("netCDF4", "Reading netCDF")
    try:
        with warnings.catch_warnings(action="ignore"), opened_netcdf(netcdf, file.data) as dataset:
            return _raster(dataset, prj_crs(file.prj), with_values, expected)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, IndexError, TypeError) as error:
        raise InputError(
            f"this netCDF file is damaged or cut short ({error}). Copy or export it again."
        ) from None


def opened_netcdf(netcdf: Any, data: bytes) -> Any:
    try:
        return netcdf.Dataset("grid", memory=data)
    except PermissionError:
        # The library reads a header in blocks, past the end of a small file. Padding must reach no value.
        one, other = (netcdf.Dataset("grid", memory=data + fill * 2**13) for fill in (b"\0", b"\1"))
        with other:
            for name, variable in one.variables.items():
                check_room(variable.size, "cells")
                if np.asarray(variable[...]).tobytes() != np.asarray(other[name][...]).tobytes():
                    raise
        return one


def _raster(dataset: Any, prj: str | None, with_values: bool, expected: Sequence[str]) -> Raster:
    places = {variable: place for variable in _data_variables(dataset) if (place := _place(variable))}
    if not places:
        raise InputError("this file holds no grid. Export the variable as GeoTIFF or CSV.")
    wanted = set(map(name_key, expected))
    first = next((v for v in places if wanted & {name_key(v.name), name_key(_path(v))}), next(iter(places)))
    variables = [v for v in places if places[v] == places[first]]
    # Groups do not add columns to a grid at the top of the file.
    variables = [v for v in variables if first.group().parent or not v.group().parent]
    if others := [_path(variable) for variable in places if variable not in variables]:
        note(f"Skipped {listing(others)}, whose coordinates or group are not those of {first.name}.")
    crs = _crs(first, places[first], prj)
    x, y = (_coordinate(first, name, crs) for name in places[first])
    plane = list(dict.fromkeys([*y[0], *x[0]]))
    size = math.prod(dict(zip(x[0] + y[0], x[1].shape + y[1].shape, strict=True)).values())
    check_room(size * 2, "cells")
    xs, ys = np.broadcast_arrays(*(_arranged(*coordinate, plane)[0] for coordinate in (x, y)))
    # Rows run from the north and columns from the west, as in any other raster.
    is_lattice = len(plane) == 2 and len(x[0]) == len(y[0]) == 1
    order = np.ix_((-y[1]).argsort(kind="stable"), x[1].argsort(kind="stable")) if is_lattice else ...
    frame = _frame(np.sort(x[1]), np.sort(y[1]), crs) if is_lattice else None
    bands, names = [], [variable.name for variable in variables]
    if with_values:
        check_bands(sum(variable.size for variable in variables) // max(size, 1), size)
        for variable in variables:
            layers = _arranged(variable.dimensions, _values(variable), plane)
            name = variable.name if names.count(variable.name) == 1 else _path(variable)
            bands += [(name * (len(layers) == 1), layer[order]) for layer in layers]
    return Raster(frame, named_bands(bands), (xs[order].ravel(), ys[order].ravel()), crs)


def _path(variable: Any) -> str:
    return posixpath.join(variable.group().path, variable.name).lstrip("/")


def _everything(group: Any) -> list[Any]:
    return [*group.variables.values(), *(v for inner in group.groups.values() for v in _everything(inner))]


def _find(variable: Any, name: str) -> Any:
    """What `variable` refers to as `name`: a path, or the nearest of that name in its group or above."""
    group = variable.group()
    path = posixpath.normpath(posixpath.join(group.path, name)).lstrip("/")
    while group.parent and name not in group.variables:
        group = group.parent
    return {_path(v): v for v in _everything(group)}.get(path) if "/" in name else group.variables.get(name)


def _data_variables(dataset: Any) -> list[Any]:
    variables = _everything(dataset)
    referred = {
        _find(variable, word.rstrip(":"))
        for variable in variables
        for key in _REFERENCES
        for word in str(getattr(variable, key, "")).split()
    }
    return [
        variable
        for variable in variables
        if variable not in referred
        and variable.name not in variable.dimensions
        and _is_numeric(variable)
        and variable.size
        and not re.search(r"_(bnds|bounds)$", variable.name)
    ]


def _is_numeric(variable: Any) -> bool:
    return getattr(variable.dtype, "kind", "") in tuple("iuf")


def _place(variable: Any) -> tuple[Any, ...]:
    """Its eastward and northward coordinates, or else their dimensions. Where nothing says, the last two."""
    stated = str(getattr(variable, "coordinates", "")).split()
    found = {
        name: axis for name in (*variable.dimensions, *stated) if (axis := _find(variable, name)) is not None
    }
    known = sorted((axis for axis in found.values() if axis.ndim and _is_numeric(axis)), key=_only_counts)
    lost = [name for name in stated if name not in found and re.search("(?i)lon|lat", name)]
    if lost and all(map(_only_counts, known)):
        raise InputError(f"this file lacks {listing(lost)}, the place of {variable.name}. Export them too.")
    x, y = (next((axis for axis in known if _runs_along(axis, words)), None) for words in _AXES)
    rest = [axis for name in variable.dimensions if (axis := found.get(name, name)) not in (x, y)]
    is_placed = variable.ndim > 1 or None not in (x, y)
    return tuple(rest.pop() if axis is None else axis for axis in (x, y)) if is_placed else ()


def _only_counts(axis: Any) -> bool:
    check_room(axis.size, "cells")
    has_unit = _metres(axis) or "deg" in _units(axis)
    return axis.ndim == 1 and not has_unit and bool((np.abs(np.diff(_values(axis))) == 1).all())


def _units(axis: Any) -> str:
    return str(getattr(axis, "units", "")).strip().lower()


def _metres(axis: Any) -> float | None:
    """The length of its unit, which may be written as "100 km"."""
    found = {size: re.fullmatch(rf"(\d[\d.e+-]*)? ?({unit})", _units(axis)) for unit, size in _METRES.items()}
    return next((float(match[1] or 1) * size for size, match in found.items() if match), None)


def _runs_along(variable: Any, axis: re.Pattern[str]) -> bool:
    """What the file states counts before the name."""
    for word in (*(getattr(variable, key, "") for key in ("axis", "standard_name", "units")), variable.name):
        if any(pattern.fullmatch(str(word).lower()) for pattern in _AXES):
            return bool(axis.fullmatch(str(word).lower()))
    return False


def _coordinate(variable: Any, axis: Any, crs: str | None) -> tuple[tuple[str, ...], np.ndarray]:
    """Its dimensions, and its values in the unit of the system."""
    if isinstance(axis, str):
        note(f"Warning: the dimension {axis} has no coordinates, so its cells are counted.")
        check_room(count := variable.shape[variable.dimensions.index(axis)], "cells")
        return (axis,), np.arange(count) + 0.5
    check_room(axis.size, "cells")
    metres, scale = _metres(axis), 1.0
    if crs and not is_geographic(crs) and _units(axis) not in ("", "1"):
        if not metres:
            raise InputError(f"{axis.name} is in {axis.units!r}, and its map needs a length. Reproject it.")
        scale = metres / system(crs).axis_info[0].unit_conversion_factor
    elif metres not in (None, 1):
        note(f"{axis.name} stays in {axis.units}, as the file has no projection. A --crs must use that unit.")
    # "feet" may stand for either foot.
    return axis.dimensions, _values(axis).astype(float) * (scale if abs(scale - 1) > 1e-5 else 1)


def _values(variable: Any) -> np.ndarray:
    """The library unpacks and masks them, but ignores a marker that is more precise than they are."""
    values = np.ma.asarray(variable[...])
    if variable.dtype == np.float32:
        variable.set_auto_maskandscale(False)
        stored, stated = variable[...], vars(variable)
        variable.set_auto_maskandscale(True)
        ends = stated.get("valid_range", [stated.get("valid_min", -np.inf), stated.get("valid_max", np.inf)])
        with suppress(ValueError):  # a marker in words marks no number
            values[np.isin(stored, np.float32(stated.get("missing_value", np.nan)))] = np.ma.masked
            values[(stored < np.float32(ends[0])) | (stored > np.float32(ends[1]))] = np.ma.masked
    return np.ma.filled(values if values.dtype == np.float32 else values.astype(float), np.nan)


def _arranged(dimensions: tuple[str, ...], values: np.ndarray, plane: list[str]) -> np.ndarray:
    """As (layers, *plane), with a length of 1 along a dimension that the values lack."""
    dimensions += tuple(name for name in plane if name not in dimensions)
    values = values.reshape(*values.shape, *[1] * (len(dimensions) - values.ndim))
    values = np.moveaxis(values, [dimensions.index(name) for name in plane], range(-len(plane), 0))
    return values.reshape(-1, *values.shape[-len(plane) :])


def _frame(x: np.ndarray, y: np.ndarray, crs: str | None) -> Frame | None:
    """None unless both axes are evenly spaced, but for the rounding of float32."""
    steps = []
    for axis in (x, y):
        steps.append(step := float(np.ptp(axis)) / max(1, len(axis) - 1))
        misplaced = np.abs(axis - axis[0] - step * np.arange(len(axis))).max()
        if not step > 0 or not misplaced <= min(step / 10, 1e-4 * step + 2e-7 * np.abs(axis).max()):
            return None
    dx, dy = steps
    return Frame((dx, 0, float(x[0]) - dx / 2, 0, -dy, float(y[-1]) + dy / 2), len(x), len(y), crs)


def _crs(variable: Any, place: tuple[Any, ...], prj: str | None) -> str | None:
    """In its long form, `grid_mapping` gives each mapping with its axes: "utm: x y wgs: lat lon"."""
    name, *parts = re.split(r"(\S+)\s*:", str(getattr(variable, "grid_mapping", "")).strip())
    for mapping, axes in zip(parts[::2], parts[1::2], strict=True):
        name = mapping if any(_find(variable, axis) is place[0] for axis in axes.split()) else name
    if (found := _find(variable, name)) is None:
        return prj
    stated, pyproj = dict(vars(found)), library("pyproj", "A coordinate system")
    try:
        for key in {"false_easting", "false_northing"} & set(stated):  # these are in the units of the axes
            stated[key] = float(stated[key]) * (_metres(place[0]) or 1)
        text = stated.get("crs_wkt") or stated.get("spatial_ref")
        crs = parse_crs(text or pyproj.CRS.from_cf(stated).to_wkt())
    except (ValueError, KeyError, pyproj.exceptions.CRSError):
        note(f"Warning: the grid mapping {name} names no known system, and is ignored. Give it with --crs.")
        return prj
    is_longitude = re.fullmatch("degrees?_?e(ast)?", _units(place[0]))
    return parse_crs(system(crs).geodetic_crs.to_wkt()) if is_longitude and system(crs).is_projected else crs
