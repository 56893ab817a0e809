"""Places on the Earth: coordinate systems, the cells of a raster, and GeoJSON. Extras load on first use."""

from .features import Features, in_degrees, is_json, read_features, type_of
from .frame import Frame
from .shapes import read_geometries
from .systems import (
    WGS84,
    converter,
    is_geographic,
    library,
    parse_crs,
    position_names,
    same_crs,
    share_in_area,
    system,
    title,
)
