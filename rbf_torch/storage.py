"""Model files: safetensors with JSON metadata. docs/file-format.md describes them."""

import json
import os
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save as serialise
from torch import Tensor

from .arrays import choose_device
from .atomic import replacing
from .errors import InputError
from .inputs import Layout
from .kernels import KERNELS
from .model import Model
from .report import Report
from .surface import GlobalSurface, Surface
from .trials import TrialLog

_FORMAT = "rbf-torch"
_VERSION = 1
_DTYPES = (torch.float64, torch.int64, torch.int32, torch.bool)


def save(model: Model, path: str | os.PathLike[str]) -> None:
    if model.kernel not in KERNELS:
        raise InputError(
            f"Kernel {model.kernel!r} is your own code, and a model file holds none. "
            "Fit with a built-in kernel, or pickle this model, which needs a kernel defined with def."
        )
    if (
        not isinstance(path, str | os.PathLike)
        or Path(path).is_dir()
        or not Path(path).resolve().parent.is_dir()
    ):
        raise InputError(f"Cannot write {path}: give the name of a file in a folder that exists.")
    report = model.report
    tensors = {
        "report.trials": torch.from_numpy(report._log.table),
        "report.cross_validation": report._cross_validation,
        "report.residual": report._residual,
    }
    for position, surface in enumerate(model._parts):
        tensors |= {f"{position}.{name}": value for name, value in surface.state.items()}
    tensors = {
        name: value.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, value in tensors.items()
    }
    description = {
        "kernel": model.kernel,
        "degree": model.degree,
        "method": report.method,
        "surfaces": len(model._parts),
        "layout": asdict(model._layout),
        "stop_reasons": list(report.stop_reason) if model.batch_shape else [report.stop_reason],
        "seconds": report.seconds,
        "search": report._search,
        "labels": report._log.labels,
    }
    text = json.dumps(description, default=lambda number: number.item())
    metadata = {
        "format": _FORMAT,
        "version": str(_VERSION),
        "model": text,
        "checksum": _checksum(text, tensors),
    }
    with replacing(path) as scratch:
        scratch.write_bytes(serialise(tensors, metadata))


def load(path: str | os.PathLike[str], device: Any = None) -> Model:
    """Read a file that `Model.save` wrote, onto `device`: by default CUDA where there is one."""
    device = choose_device(device)
    with torch.inference_mode(False):
        description, tensors = _read(path)
        try:
            return _assemble(description, tensors).to(device)
        except (KeyError, TypeError, ValueError, IndexError) as error:
            raise InputError(f"{path} is not a whole model ({error!r}). Save the model again.") from error


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not isinstance(path, str | os.PathLike) or not Path(path).is_file():
        raise InputError(f"There is no model file at {path}. Check the path.")
    try:
        with torch.device("cpu"), safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            _check_version(path, metadata)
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
    return json.loads(metadata["model"]), tensors


def _check_version(path: str | os.PathLike[str], metadata: dict[str, str]) -> None:
    if metadata.get("format") != _FORMAT:
        raise InputError(
            f"{path} is a safetensors file, but not one of rbf_torch's. Pass one written by model.save."
        )
    if (version := metadata.get("version")) != str(_VERSION):
        raise InputError(
            f"{path} has format version {version}, and this rbf_torch reads up to {_VERSION}. "
            "Upgrade rbf-torch to open a newer file."
        )


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    total = zlib.crc32(text.encode())
    for name, value in sorted(tensors.items()):
        total = zlib.crc32(f"{name}{list(value.shape)}{value.dtype}".encode(), total)
        total = zlib.crc32(value.numpy().tobytes(), total)
    return f"{total:08x}"


def _assemble(description: dict[str, Any], tensors: dict[str, Tensor]) -> Model:
    kind: type[Surface] = GlobalSurface
    if description["method"] == "patches":
        from .patches.surface import PatchSurface

        kind = PatchSurface
    states: dict[str, dict[str, Tensor]] = {}
    for key, value in tensors.items():
        owner, name = key.split(".")
        states.setdefault(owner, {})[name] = value
    kernel, degree = KERNELS[description["kernel"]], description["degree"]
    surfaces = [kind(kernel, degree, states[str(position)]) for position in range(description["surfaces"])]
    stored: dict[str, Any] = description["layout"]
    stored |= {name: tuple(value) for name, value in stored.items() if isinstance(value, list)}
    layout = Layout(**stored)
    figures = states["report"]
    log = TrialLog([figures["trials"].numpy()], description["labels"])
    history = (description[key] for key in ("stop_reasons", "seconds", "search"))
    report = Report(surfaces, layout.batch_shape, description["method"], log, *history)
    report._cross_validation, report._residual = figures["cross_validation"], figures["residual"]
    return Model(surfaces, layout, report)
