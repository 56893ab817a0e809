"""Coordinate systems, kept as text: an authority's code or WKT. The eastward axis always comes first."""

import re
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from ...support import InputError, require

# What `lonlat` and GeoJSON imply. Both work without the extra, so this one is known without pyproj.
WGS84 = "EPSG:4326"
_MARGIN = 6.0  # degrees; surveys often carry one UTM zone across the next
_WGS84_NAMES = re.compile(r"(urn:ogc:def:crs:)?(epsg:([\d.]*:)?4326|ogc:([\d.]*:)?crs84)|4326", re.IGNORECASE)


def library(module: str, purpose: str) -> ModuleType:
    return require(module, "geo", purpose)


def system(crs: str) -> Any:
    """The `pyproj.CRS`."""
    return library("pyproj", "A coordinate system").CRS.from_user_input(crs)


def parse_crs(text: str) -> str:
    """The form in which a system is stored, from anything that PROJ understands."""
    if _WGS84_NAMES.fullmatch(text.strip()):
        return WGS84
    pyproj = library("pyproj", "A coordinate system")
    try:
        parsed = system(text.strip())
    except (pyproj.exceptions.CRSError, ValueError, TypeError, RecursionError):
        raise InputError(
            f"{text[:60]!r} is not a known coordinate system. Give a code such as EPSG:32633, or WKT."
        ) from None
    if not (parsed.is_geographic or parsed.is_projected or parsed.is_engineering):
        raise InputError(f"{parsed.name} is no system of map coordinates. Give one such as EPSG:32633.")
    # PROJ takes any part of a name, so that "utm" would be some zone.
    if not re.search(r"[:\[=]|^\d+$", text.strip()) and parsed.name.lower() != text.strip().lower():
        raise InputError(f"{text!r} may be several coordinate systems. Give a code such as EPSG:32633.")
    code = parsed.to_authority(min_confidence=100)
    stored = ":".join(code) if code else parsed.to_wkt()
    return WGS84 if same_crs(stored, WGS84) else stored


def is_geographic(crs: str) -> bool:
    return crs == WGS84 or bool(system(crs).is_geographic)


def position_names(crs: str | None) -> list[str]:
    """What to call the eastward and the northward column."""
    return ["longitude", "latitude"] if crs and is_geographic(crs) else ["x", "y"]


def same_crs(one: str, other: str) -> bool:
    return one == other or bool(system(one).equals(system(other), ignore_axis_order=True))


def title(crs: str) -> str:
    """The code, or the name at the start of the WKT.

    >>> title("EPSG:2193"), title('PROJCRS["Mine grid",BASEGEOGCRS["WGS 84"]]')
    ('EPSG:2193', 'Mine grid')
    """
    return match[1] if (match := re.search(r'\["([^"]*)"', crs)) else crs


def share_in_area(crs: str, points: np.ndarray) -> float:
    """The share of some points (n, 2) that lie in the system's area of use, or within a few degrees of it."""
    area = None if crs == WGS84 else system(crs).area_of_use
    if area is None or not (system(crs).is_geographic or system(crs).is_projected):
        return 1.0
    try:
        lon, lat = converter(crs, WGS84)(points[:: 1 + len(points) // 1000]).T
    except InputError:  # another planet's, for instance
        return 1.0
    width = (area.east - area.west) % 360 or 360
    inside = (lon - area.west + _MARGIN) % 360 <= width + 2 * _MARGIN
    return float(np.mean(inside & (lat >= area.south - _MARGIN) & (lat <= area.north + _MARGIN)))


def converter(source: str | None, target: str | None) -> Callable[[np.ndarray], np.ndarray]:
    """A map of points (n, 2) between two systems, with NaN where a point has no place in the target.

    It changes nothing if either system is unknown.
    """
    if source is None or target is None or same_crs(source, target):
        return np.asarray
    pyproj = library("pyproj", "Converting coordinates")
    try:
        transformer = pyproj.Transformer.from_crs(system(source), system(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"There is no conversion from {title(source)} to {title(target)}. Give both in one system."
        ) from None

    def convert(points: np.ndarray) -> np.ndarray:
        moved = np.column_stack(transformer.transform(points[:, 0].copy(), points[:, 1].copy()))
        return np.where(np.isfinite(moved), moved, np.nan)

    return convert
