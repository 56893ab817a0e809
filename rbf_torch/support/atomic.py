"""Writing a file so that a failure leaves the old one as it was."""

import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` if the block succeeds."""
    target = Path(path).resolve()
    scratch = target.with_name(f".{uuid.uuid4().hex}{Path(path).suffix}")
    with _unwinding_on_signals():
        try:
            yield scratch
            with open(scratch, "rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            os.replace(scratch, target)
        except OSError as error:
            # A full disk names no file, and the scratch name means nothing to the user.
            if error.filename is None or str(error.filename) == str(scratch):
                error.strerror = error.strerror or str(error)
                error.filename = os.fspath(path)
            raise
        finally:
            with suppress(OSError):
                scratch.unlink()


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Let a request to stop run the clean-up, where it would otherwise end the process on the spot.

    Only while a file is written: a handler in Python has to wait for a long solve to return.
    """

    def stop(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_IGN)  # a second request must not cut the clean-up short
        raise SystemExit(128 + number)

    in_main = threading.current_thread() is threading.main_thread()
    unhandled = [number for number in _STOPS if in_main and signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in unhandled:
            signal.signal(number, stop)
        yield
    finally:
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)
