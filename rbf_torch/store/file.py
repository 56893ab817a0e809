"""Model files: safetensors with JSON metadata. docs/file-format.md describes them.

The library checks a file's header. The tensors are streamed here, since its own routines hold a second copy.
"""

import json
import os
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from ..models import Contents
from ..support import InputError, bar, replacing
from .encoding import VERSION, check_version, decode, encode, own_kernel
from .schema import check_contents, check_description

_FORMAT = "rbf-torch"
_DTYPES = {"F64": torch.float64, "I64": torch.int64, "I32": torch.int32, "BOOL": torch.bool}
_BLOCK = 2**22  # entries that are read or written at once


def write_model(contents: Contents, path: str | os.PathLike[str]) -> None:
    if (kernel := own_kernel(contents)) is not None:
        raise InputError(
            f"Kernel {kernel.name!r} is your own code, and a model file holds none. "
            "Fit with a built-in kernel, or pickle this model, which needs a kernel defined with def."
        )
    if (
        not isinstance(path, str | os.PathLike)
        or Path(path).is_dir()
        or not Path(path).resolve().parent.is_dir()
    ):
        raise InputError(f"Cannot write {path}: give the name of a file in a folder that exists.")
    text, tensors = encode(contents, with_figures=True)
    metadata = {
        "format": _FORMAT,
        "version": str(VERSION),
        "model": text,
        "checksum": _checksum(text, tensors),
    }
    ordered = dict(sorted(tensors.items(), key=lambda item: -item[1].element_size()))  # which aligns each
    with replacing(path) as scratch, open(scratch, "wb") as file:
        file.write(_header(ordered, metadata))
        for _, block in _blocks(ordered.items(), "saving"):
            file.write(block.cpu().numpy().data)


def _header(tensors: dict[str, Tensor], metadata: dict[str, str]) -> bytes:
    entries: dict[str, object] = {"__metadata__": metadata}
    names, start = {dtype: name for name, dtype in _DTYPES.items()}, 0
    for name, value in tensors.items():
        entries[name] = {
            "dtype": names[value.dtype],
            "shape": list(value.shape),
            "data_offsets": [start, start := start + value.nbytes],
        }
    text = json.dumps(entries, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    return len(text).to_bytes(8, "little") + text


def _blocks(tensors: Iterable[tuple[str, Tensor]], activity: str) -> Iterator[tuple[str | None, Tensor]]:
    """Views of each tensor's entries in order. Its first block, which may be empty, comes with its name."""
    tensors = list(tensors)
    with bar(activity, sum(value.nbytes for _, value in tensors), "bytes") as advance:
        for name, value in tensors:
            for position, block in enumerate(value.contiguous().view(-1).split(_BLOCK)):
                yield None if position else name, block
                advance(block.nbytes)


def read_model(path: str | os.PathLike[str]) -> Contents:
    text, tensors = _read(path)
    try:
        check_description(json.loads(text), tensors)
        check_contents(contents := decode(text, tensors))
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RuntimeError) as error:
        raise InputError(f"{path} is not a whole model ({error!r}). Save the model again.") from error
    return contents


def _read(path: str | os.PathLike[str]) -> tuple[str, dict[str, Tensor]]:
    if not isinstance(path, str | os.PathLike) or not Path(path).is_file():
        raise InputError(f"There is no model file at {path}. Check the path.")
    try:
        with safe_open(path, framework="numpy") as file:
            metadata = file.metadata() or {}
        _check_format(path, metadata)
        tensors = _streamed(path)
    except (SafetensorError, OSError, RuntimeError, KeyError) as error:
        raise InputError(
            f"{path} cannot be read as a model file ({error}). It may be cut short or of another kind: "
            "copy it again, or pass a file written by model.save."
        ) from error
    if metadata.get("checksum") != _checksum(metadata.get("model", ""), tensors):
        raise InputError(
            f"{path} is damaged: its checksum does not match. Copy it again, or save the model anew."
        )
    return metadata.get("model", ""), tensors


def _streamed(path: str | os.PathLike[str]) -> dict[str, Tensor]:
    """Into memory of their own, so that the model does not depend on the file."""
    with open(path, "rb") as file:
        entries = json.loads(file.read(int.from_bytes(file.read(8), "little")))
        del entries["__metadata__"]
        tensors = {
            name: torch.empty(entry["shape"], dtype=_DTYPES[entry["dtype"]], device="cpu")
            for name, entry in sorted(entries.items(), key=lambda item: item[1]["data_offsets"])
        }
        for _, block in _blocks(tensors.items(), "loading"):
            file.readinto(block.numpy().data)
    return tensors


def _check_format(path: str | os.PathLike[str], metadata: dict[str, str]) -> None:
    if metadata.get("format") != _FORMAT:
        raise InputError(
            f"{path} is a safetensors file, but not one of rbf_torch's. Pass one written by model.save."
        )
    check_version(path, metadata.get("version"))


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    total = zlib.crc32(text.encode())
    for name, block in _blocks(sorted(tensors.items()), "checking"):
        if name is not None:
            total = zlib.crc32(f"{name}{list(tensors[name].shape)}{block.dtype}".encode(), total)
        total = zlib.crc32(block.cpu().numpy().data, total)
    return f"{total:08x}"
