"""Progress bars: one at a time, and only where someone is watching."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_wanted: ContextVar[bool | None] = ContextVar("progress", default=None)


@contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Apply the `progress` argument of a call to every bar inside it."""
    token = _wanted.set(progress)
    try:
        yield
    finally:
        _wanted.reset(token)


@contextmanager
def bar(description: str, total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar. Bars opened inside this one stay hidden."""
    wanted = _wanted.get()
    if wanted is False or (wanted is None and not _is_watched()):
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    delay = 0 if wanted else 1.0
    with (
        tqdm(desc=description, total=total, unit=f" {unit}", delay=delay, leave=False) as meter,
        showing(False),
    ):
        yield meter.update


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
