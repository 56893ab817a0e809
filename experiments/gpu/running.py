"""Running the steps, so that a failure or the end of the time loses none of the results before it."""

import json
import os
import signal
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter
from typing import Any

import torch

from .cases import CASES, PEERS, Case

Results = dict[str, Any]
CHECKOUT = Path(__file__).resolve().parents[2]
COMMANDS = {
    "check": ["-m", "rbf_torch", "check", "--device", "cuda", "--points", "1000"],
    # The emulated card needs no GPU, so its tests would only use up the time.
    "device tests": ["-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/devices", "-k", "real"],
}
SIDES = ("cuda", "cpu", "GPyTorch", "CuPy")


def record(path: Path, name: str, result: Results) -> None:
    """The file is replaced in one step, so it is whole whenever the run is cut off."""
    results = json.loads(path.read_text()) if path.exists() else {}
    (draft := path.with_suffix(".draft")).write_text(json.dumps(results | {name: result}, indent=1))
    draft.replace(path)


def run_command(arguments: list[str], seconds: float) -> Results:
    """In a process of its own, since a fault on a GPU can spoil every later call of that process."""
    started = perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments], cwd=CHECKOUT, text=True, start_new_session=True,
        stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
    ) as process:  # fmt: skip
        with suppress(subprocess.TimeoutExpired):
            process.communicate(timeout=max(seconds, 0))
        if is_late := process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        output = process.communicate()[0]
    failure = "out of time" if is_late else f"exit status {process.returncode}" if process.returncode else ""
    return {"seconds": perf_counter() - started, "failure": failure, "output": output[-4000:]}


def timings() -> Iterator[tuple[str, Case, str]]:
    """The name, the case and the device of each."""
    for name, case in CASES.items():
        yield from ((f"{name}: {device}", case, device) for device in ("cuda", "cpu"))
        for peer, theirs in PEERS.get(name, {}).items():
            if find_spec(peer.lower()):
                yield f"{name}: {peer}", theirs, "cuda"


def time_remaining(path: Path, scale: float) -> None:
    """A timing is marked before it starts, so that one which kills the process is not tried again."""
    done = json.loads(path.read_text()) if path.exists() else {}
    for name, case, device in timings():
        if name not in done:
            record(path, name, {"failure": "it did not finish"})
            try:
                record(path, name, _timed(case, device, scale))
            except Exception as error:
                record(path, name, {"failure": f"{type(error).__name__}: {error}"[:500]})
                if "CUDA error" in str(error):  # only a new process can use the card again
                    return


def _timed(case: Case, device: str, scale: float) -> Results:
    """A small run compiles. One that is quick runs again, since the first also allocates."""
    with warnings.catch_warnings(record=True) as caught:
        case(device, scale / 20)[0]()
        work, truth = case(device, scale)
        for _ in range(2):
            if device == "cuda":
                torch.cuda.synchronize()
            started = perf_counter()
            error = float((work() - truth).square().mean().sqrt())  # reading it waits for the card
            if (seconds := perf_counter() - started) > 2:
                break
    return {
        "seconds": seconds,
        "error": error,
        "warnings": [str(each.message) for each in caught],
        "failure": "",
    }


def table(results: Results) -> Iterator[str]:
    """For the manual: seconds, with the RMS error in brackets."""

    def cell(result: Results | None) -> str:
        return (
            "" if result is None else result["failure"][:60] or "{seconds:.3g} ({error:.1g})".format(**result)
        )

    yield (
        "| Work | GPU | CPU | GPyTorch on the GPU | CuPy | The CPU's time over the GPU's |\n"
        + "|---" * 6
        + "|"
    )
    for name in CASES:
        gpu, cpu, *peers = (results.get(f"{name}: {side}") for side in SIDES)
        both = gpu and cpu and not (gpu["failure"] or cpu["failure"])
        ratio = f"{cpu['seconds'] / gpu['seconds']:.3g}" if gpu and cpu and both else ""
        yield "| " + " | ".join([name, *map(cell, (gpu, cpu, *peers)), ratio]) + " |"
