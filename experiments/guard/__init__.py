"""The headline ratios and the random jobs' error, beside those of the last release, in a few minutes."""

import sys
from pathlib import Path


def import_from(folder: Path) -> None:
    """Make a new worker process use the library in `folder`. Nothing may have imported it yet."""
    sys.path.insert(0, str(folder))
    import rbf_torch

    assert Path(rbf_torch.__file__).is_relative_to(folder), rbf_torch.__file__
