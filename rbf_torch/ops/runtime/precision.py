"""Products in float32 that keep all of its digits, whatever the caller has switched on."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

_BACKENDS = "cuda", "mkldnn"

_lock = threading.Lock()
_users = 0
_restoring = ExitStack()


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Without autocast, TF32 or bfloat16. The last two are global, so the last thread out restores them."""
    global _users
    with _lock:
        if not _users:
            _switch_off()
        _users += 1
    try:
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restoring.close()


def _switch_off() -> None:
    # From PyTorch 2.9 on, each back end has a switch of its own.
    if hasattr(torch.backends, "fp32_precision"):
        if all(_read(backend, "matmul") in ("none", "ieee") for backend in _BACKENDS):
            return
        for backend in _BACKENDS:
            _restoring.callback(_write, backend, "matmul", _own_setting(backend))
            _write(backend, "matmul", "ieee")
    # The older switch can be read only now that the two do not conflict.
    _restoring.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")


def _read(backend: str, operation: str) -> str:
    """This is behind every `fp32_precision` of `torch.backends`, which has none for mkldnn's "all"."""
    return torch._C._get_fp32_precision_getter(backend, operation)


def _write(backend: str, operation: str, setting: str) -> None:
    torch._C._set_fp32_precision_setter(backend, operation, setting)


def _own_setting(backend: str) -> str:
    """A setting of "none" reads as that of the level above. Written back, it would stop following it."""
    with ExitStack() as levels:
        for level in ("generic", backend):
            levels.callback(_write, level, "all", _read(level, "all"))
            _write(level, "all", "none")
        return _read(backend, "matmul")
