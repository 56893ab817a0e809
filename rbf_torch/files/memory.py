"""Refusing a file or a grid that the memory cannot hold, before it is allocated."""

from ..support import InputError, free_memory

# What each takes while a table is read, with the copies and the Python objects that are made of it.
_BYTES_EACH = {"bytes": 16, "lines": 200, "cells": 100}


def room_for(what: str) -> int:
    """How many "bytes", "lines" or "cells" of a file can be read."""
    return free_memory() // _BYTES_EACH[what]


def too_large(room: int, what: str) -> InputError:
    return InputError(
        f"this is too large: the free memory holds about {room:,} {what} of it. "
        "Cut out the part that you need, or thin it."
    )


def check_room(count: int, what: str) -> None:
    if count > (room := room_for(what)):
        raise too_large(room, what)
