"""What `torch.cuda` says of the card. Each thread has its own or none, as each machine of a cluster does."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import torch

from .card import Card
from .modes import Calls, Operations
from .programs import triton_on

_thread = threading.local()


def _card() -> Any:
    return getattr(_thread, "card", None)


_ANSWERS: dict[str, Any] = {
    "is_available": lambda: _card() is not None,
    "device_count": lambda: int(_card() is not None),
    "current_device": lambda: 0,
    "device": nullcontext,
    "get_arch_list": lambda: ["sm_75", "sm_80", "sm_86", "sm_90", "sm_100", "sm_120"],  # PyPI's build
    "get_device_capability": lambda _=None: _card().capability,
    "get_device_name": lambda _=None: "Emulated card",
    "get_device_properties": lambda _=None: SimpleNamespace(multi_processor_count=_card().processors),
    "mem_get_info": lambda _=None: (_card().memory - _card().used, _card().memory),
    "memory_allocated": lambda _=None: _card().used,
    "memory_reserved": lambda _=None: _card().used,
    "synchronize": lambda _=None: None,
}


@contextmanager
def installed() -> Iterator[None]:
    """For the whole process. It finds no card until one is plugged in."""
    with patch.multiple(torch.cuda, **_ANSWERS), triton_on(_card):
        yield


@contextmanager
def plugged_in(card: Card) -> Iterator[Card]:
    """For this thread."""
    _thread.card = card
    try:
        with Calls(card), Operations(card):
            yield card
    finally:
        _thread.card = None
