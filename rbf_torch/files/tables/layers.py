"""The points of a GeoPackage or a shapefile, which OGR reads."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...support import InputError
from ..geo import library, parse_crs
from ..memory import check_room
from ..notes import note
from .points import points_table
from .unpacking import Unpacked, choose_layer

_SHAPEFILE, _GEOPACKAGE = rb"\x00\x00\x27\x0a", rb"SQLite format 3\x00.{52}GP(KG|1[01])"
_POINT, _MULTIPOINT = 0, 4  # Shapely's codes
_KINDS = {"points": "Point|Unknown", "lines or polygons": "Line|Polygon|Unknown"}


def is_vector_file(data: bytes) -> bool:
    return bool(re.match(_SHAPEFILE + b"|" + _GEOPACKAGE, data, re.DOTALL))


def read_layer(file: Unpacked, layer: str | None) -> tuple[pd.DataFrame, str | None]:
    """The cells, indexed by the feature's number from 1, and their coordinate system."""
    geometries, columns, crs = open_layer(file, layer, "points")
    numbers, positions = _positions(library("shapely", "Reading this file"), geometries)
    properties = {str(name): pd.Series(column[numbers - 1]) for name, column in columns.items()}
    return points_table(numbers.tolist(), positions, properties, crs), crs


def open_layer(file: Unpacked, layer: str | None, kind: str) -> tuple[np.ndarray, dict[str, Any], str | None]:
    """The geometries, the fields and the system of that layer, or else of the only one of that `kind`."""
    pyogrio, shapely = (library(name, "Reading this file") for name in ("pyogrio", "shapely"))
    is_shapefile = bool(re.match(_SHAPEFILE, file.data))
    if is_shapefile:
        _check_whole(file)
    # While a program has a GeoPackage open, the newest rows are in its log.
    suffix, companions = (".shp", (".shx", ".dbf", ".prj", ".cpg")) if is_shapefile else (".gpkg", ("-wal",))
    with file.isolated(suffix, companions) as path, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            meta, geometries, columns = _read(pyogrio, path, None if is_shapefile else layer, kind)
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"this file is damaged ({str(error).replace(str(path), '')}). Export it again."
            ) from None
    for message in dict.fromkeys(str(warning.message).replace(str(path), "") for warning in caught):
        note(f"Warning: {message}")
    if geometries is None or not len(geometries):
        raise InputError(f"this layer has no {kind}. Export one that has.")
    return shapely.from_wkb(geometries), dict(zip(meta["fields"], columns, strict=True)), _crs(meta["crs"])


def _check_whole(shapefile: Unpacked) -> None:
    """OGR takes the features of a file that is cut short for empty ones."""
    index, attributes = shapefile.beside(".shx"), shapefile.beside(".dbf")
    if index is None or attributes is None:
        raise InputError("a shapefile needs its .shx and its .dbf beside it. Copy all of its files.")
    records, header, record = (
        int.from_bytes(attributes[a:b], "little") for a, b in ((4, 8), (8, 10), (10, 12))
    )
    shapes_are_short = any(len(data) < 2 * int.from_bytes(data[24:28]) for data in (shapefile.data, index))
    if shapes_are_short or len(attributes) < header + records * record:
        raise InputError("this shapefile is damaged: one of its files is cut short. Copy them again.")


def _read(pyogrio: Any, path: Path, wanted: str | None, kind: str) -> tuple[dict[str, Any], Any, Any]:
    source = f'GPKG:"{path.as_posix()}"' if path.suffix == ".gpkg" else path
    kinds = dict(pyogrio.list_layers(source).tolist())
    fitting = [name for name, own in kinds.items() if own and re.search(_KINDS[kind], own)]
    layer = choose_layer(list(kinds) if wanted or not fitting else fitting, wanted)
    if len(kinds) > 1 and not wanted:
        note(f"Read the layer {layer!r}, the only one of {kind}.")
    facts = pyogrio.read_info(source, layer=layer)
    check_room(facts["features"] * (len(facts["fields"]) + 3), "cells")
    meta, _, geometries, columns = pyogrio.raw.read(source, layer=layer, datetime_as_string=True)
    return meta, geometries, columns


def _positions(shapely: Any, geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of each point's feature, and the points (n, 3). A feature with no point has one of NaN."""
    if (others := ~np.isin(shapely.get_type_id(geometries), (-1, _POINT, _MULTIPOINT))).any():
        raise InputError(
            f"feature {others.argmax() + 1} is a {geometries[others.argmax()].geom_type}, and only points "
            "can be read. Export the vertices or the centroids as points."
        )
    points, owners = shapely.get_coordinates(geometries, include_z=True, return_index=True)
    empty = np.setdiff1d(np.arange(len(geometries)), owners)
    order = (owners := np.r_[owners, empty]).argsort(kind="stable")
    return owners[order] + 1, np.r_[points, np.full((len(empty), 3), np.nan)][order]


def _crs(text: str | None) -> str | None:
    """GeoPackage has two systems that stand for none."""
    is_undefined = not text or re.search(r'\["Undefined (geographic |Cartesian )?SRS"', text)
    return None if is_undefined else parse_crs(str(text))
