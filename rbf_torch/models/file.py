"""Model files: safetensors with JSON metadata. docs/file-format.md describes them."""

import os
import zlib
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save as serialise
from torch import Tensor

from ..ops import KERNELS
from ..support import InputError, replacing
from .contents import VERSION, Contents, check_version

_FORMAT = "rbf-torch"
_DTYPES = (torch.float64, torch.int64, torch.int32, torch.bool)


def write_model(contents: Contents, path: str | os.PathLike[str]) -> None:
    if (kernel := contents.surfaces[0].kernel.name) not in KERNELS:
        raise InputError(
            f"Kernel {kernel!r} is your own code, and a model file holds none. "
            "Fit with a built-in kernel, or pickle this model, which needs a kernel defined with def."
        )
    if (
        not isinstance(path, str | os.PathLike)
        or Path(path).is_dir()
        or not Path(path).resolve().parent.is_dir()
    ):
        raise InputError(f"Cannot write {path}: give the name of a file in a folder that exists.")
    text, tensors = contents.encode(with_figures=True)
    tensors = {
        name: value.cpu().clone(memory_format=torch.contiguous_format) for name, value in tensors.items()
    }
    metadata = {
        "format": _FORMAT,
        "version": str(VERSION),
        "model": text,
        "checksum": _checksum(text, tensors),
    }
    with replacing(path) as scratch:
        scratch.write_bytes(serialise(tensors, metadata))


def read_model(path: str | os.PathLike[str]) -> Contents:
    text, tensors = _read(path)
    try:
        return Contents.decode(text, tensors)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{path} is not a whole model ({error!r}). Save the model again.") from error


def _read(path: str | os.PathLike[str]) -> tuple[str, dict[str, Tensor]]:
    if not isinstance(path, str | os.PathLike) or not Path(path).is_file():
        raise InputError(f"There is no model file at {path}. Check the path.")
    try:
        with torch.device("cpu"), safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            _check_format(path, metadata)
            # Copies, so that the model does not depend on a mapping of the file.
            tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
    except (SafetensorError, OSError, RuntimeError) as error:
        raise InputError(
            f"{path} cannot be read as a model file ({error}). It may be cut short or of another kind: "
            "copy it again, or pass a file written by model.save."
        ) from error
    foreign = any(value.dtype not in _DTYPES for value in tensors.values())
    if foreign or metadata.get("checksum") != _checksum(metadata.get("model", ""), tensors):
        raise InputError(
            f"{path} is damaged: its checksum does not match. Copy it again, or save the model anew."
        )
    return metadata["model"], tensors


def _check_format(path: str | os.PathLike[str], metadata: dict[str, str]) -> None:
    if metadata.get("format") != _FORMAT:
        raise InputError(
            f"{path} is a safetensors file, but not one of rbf_torch's. Pass one written by model.save."
        )
    check_version(path, metadata.get("version"))


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    total = zlib.crc32(text.encode())
    for name, value in sorted(tensors.items()):
        total = zlib.crc32(f"{name}{list(value.shape)}{value.dtype}".encode(), total)
        total = zlib.crc32(value.numpy().tobytes(), total)
    return f"{total:08x}"
