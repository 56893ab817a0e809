"""`rbf-torch check`."""

import os
import platform
import subprocess
from collections.abc import Iterator
from importlib import metadata
from time import perf_counter
from typing import Any

import click

import rbf_torch as rt

from .console import show, show_json
from .options import json_option

# The options of each case, and its number of data sets, which share the points between them.
CASES: dict[str, tuple[dict[str, Any], int]] = {
    "dense": ({"method": "dense"}, 1),
    "batch": ({"method": "dense"}, 20),
    "least squares": ({"centers": 0.1}, 1),
    "neighbors": ({"method": "neighbors"}, 1),
    "iterative": ({"method": "iterative", "smoothing": 1e-3}, 1),
    "patches": ({"method": "patches"}, 1),
}
_GIVEN: dict[str, Any] = {
    "epsilon": 10.0,
    "smoothing": 1e-4,
}  # well conditioned, so that only a fault can show
_TOLERANCE = 1e-6
_MOST_ERROR = 2.0  # over the reference's; rounding may steer a search to a neighbouring ε
_PACKAGES = ("torch", "triton", "numba", "numpy", "scipy", "botorch")


@click.command()
@click.option("--device", help="Check only this one: cpu, cuda or cuda:N.  [default: all]")
@click.option(
    "--points", type=click.IntRange(200), default=2000, metavar="N", help="In each case.  [default: 2000]"
)
@json_option
def check(device: str | None, points: int, as_json: bool) -> None:
    """Test and time each route on each device against the CPU reference.

    The exit status is 1 if any differs or fails, or if the driver has a card that PyTorch cannot reach.
    """
    from ..intake import choose_device
    from ..ops import path_name

    hardware = _devices()
    names = (
        [name for name, facts in hardware.items() if not facts["unusable"]] if device is None else [device]
    )
    devices = [choose_device(name) for name in names]
    versions = {"rbf-torch": rt.__version__, "python": platform.python_version()}
    versions |= {name: _installed_version(name) for name in _PACKAGES}
    if not as_json:
        show(versions | {name: facts["unusable"] or facts["name"] for name, facts in hardware.items()})
        click.echo(f"\n{'Case':<16}{'Device':<11}{'Fit (s)':>8}{'Query (s)':>11}{'Difference':>12}  Result")
    rows = []
    for case in CASES:
        for row in _rows(case, points, [str(chosen) for chosen in devices]):
            rows.append(row)
            if not as_json:
                click.echo(_line(row))
    paths = {str(chosen): path_name(chosen) for chosen in devices}
    failures = sum(row["result"] != "ok" for row in rows)
    unreachable = hardware.get("cuda") if device is None else None
    is_ok = not (failures or unreachable)
    if as_json:
        show_json({"versions": versions, "devices": hardware, "paths": paths, "cases": rows, "ok": is_ok})
    else:
        click.echo()
        show({f"Path on {name}": path for name, path in paths.items()})
    if unreachable:
        raise click.ClickException(f"{unreachable['unusable']} To check the CPU alone, pass --device cpu.")
    if failures:
        raise click.ClickException(
            f"{failures} of the checks failed. Avoid that device, or try RBF_TORCH_BACKEND=reference, and "
            "report the output of `rbf-torch check --json`."
        )


def _installed_version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _devices() -> dict[str, dict[str, str]]:
    import torch

    from ..intake import why_unusable

    devices = {"cpu": {"name": f"{platform.machine()}, {torch.get_num_threads()} threads", "unusable": ""}}
    for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        major, minor = torch.cuda.get_device_capability(index)
        name = f"{torch.cuda.get_device_name(index)}, sm_{major}{minor}, CUDA {torch.version.cuda}"
        devices[f"cuda:{index}"] = {"name": name, "unusable": why_unusable(index)}
    if len(devices) == 1 and (card := _card_of_the_driver()):
        name, driver = card
        build = f"is built for CUDA {torch.version.cuda}" if torch.version.cuda else "is built without CUDA"
        fault = (
            f"{name} is there, but PyTorch cannot use it. This PyTorch {build}, and the driver is {driver}. "
            "CUDA 13 needs driver 580, and CUDA 12 needs 525. Install a PyTorch for your driver."
        )
        devices["cuda"] = {"name": name, "unusable": fault}
    return devices


def _card_of_the_driver() -> list[str]:
    """The name of the first card and the driver's version, unless there is none or the user has hidden it."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return []
    command = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        listed = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return []
    return listed.splitlines()[0].rsplit(", ", 1) if ", " in listed else []


def _rows(case: str, points: int, devices: list[str]) -> Iterator[dict[str, Any]]:
    import numpy as np

    from ..ops import reference_only

    with reference_only():
        expected, least_error, seconds = _run(case, points, "cpu")
    yield {"case": case, "device": "reference", **seconds, "difference": 0.0, "result": "ok"}
    for device in devices:
        row: dict[str, Any] = {"case": case, "device": device}
        try:
            answers, error, seconds = _run(case, points, device)
        except Exception as fault:  # the other cases may still say where it lies
            yield row | {"result": f"{type(fault).__name__}: {fault}".partition("\n")[0]}
            continue
        pairs = zip(answers, expected, strict=True)
        difference = float(np.max([np.abs(a - b).max() / np.abs(b).max() for a, b in pairs]))
        result = "ok" if error <= _MOST_ERROR * least_error else "the tuned fit is worse"
        yield (
            row
            | seconds
            | {"difference": difference, "result": result if difference <= _TOLERANCE else "differs"}
        )


def _run(case: str, points: int, device: str) -> tuple[list[Any], float, dict[str, float]]:
    """Values, gradients and std with given parameters; then a tuned fit's error, and its times."""
    import numpy as np

    (options, members), rng = CASES[case], np.random.default_rng(0)
    x, queries = rng.random((members, points // members, 2)), rng.random((10 * points // members, 2))
    x = x[0] if members == 1 else x
    y, options = rt.datasets.franke(x), {"kernel": "matern_c2", "device": device} | options
    model = rt.fit(x, y, **_GIVEN | options)
    answers = [ask(queries[:200]) for ask in (model, model.gradient, model.std)]
    for _ in range(2):  # the first turn imports and compiles
        started = perf_counter()
        model = rt.fit(x, y, **options)
        fitted = perf_counter()
        values = model(queries)
        seconds = {"fit_seconds": fitted - started, "query_seconds": perf_counter() - fitted}
    return answers, float(np.sqrt(np.mean((values - rt.datasets.franke(queries)) ** 2))), seconds


def _line(row: dict[str, Any]) -> str:
    figures = " " * 31
    if "difference" in row:
        figures = f"{row['fit_seconds']:>8.3f}{row['query_seconds']:>11.4f}{row['difference']:>12.1e}"
    return f"{row['case']:<16}{row['device']:<11}{figures}  {row['result']}"
