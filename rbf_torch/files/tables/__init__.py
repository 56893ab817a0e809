"""Tables as people save them: bytes → text → rows → a header and its data → numbers.

Rasters, meshes and the points of GIS files become tables too, with their position in the first two columns.
"""

from .angles import hemisphere_axis
from .cells import distinct, name_key, plain, to_float, without_unit
from .coordinates import read_coordinate
from .filters import matching_rows
from .meshes import write_mesh, xml_text
from .reading import read_band, read_frame, read_shapes, read_table
from .table import ReadOptions, Table
from .times import as_dates
from .writing import TABLE_SUFFIXES, check_table_output, write_table
