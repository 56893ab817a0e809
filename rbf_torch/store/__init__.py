"""Models as files, pickles and state dicts, in today's format and in every earlier one.

This is the only place that knows the kinds of surface by name. docs/file-format.md describes the format.
"""

from .file import read_model, write_model
from .pickling import Picklable
