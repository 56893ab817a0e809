"""Triton's own launch path, as far as the machine code for a card that is not there."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import torch
from triton import knobs
from triton.backends.compiler import GPUTarget
from triton.runtime import JITFunction, driver


@dataclass(frozen=True)
class Compiled:
    registers: int  # for each thread, of 255
    spilled: int  # bytes for each thread
    shared: int  # bytes for each block
    source: str  # Triton's intermediate form


@dataclass(frozen=True)
class _Driver:
    architecture: int

    def get_current_device(self) -> int:
        return self.architecture  # Triton keeps its programs by device

    def get_current_stream(self, device: int) -> int:
        return 0

    def get_current_target(self) -> Any:
        return GPUTarget("cuda", self.architecture, 32)


@contextmanager
def compiling_for(architecture: int) -> Iterator[list[Compiled]]:
    """Each launch inside is compiled and listed, and not run. Triton must not be interpreting."""
    found: list[Compiled] = []
    run = JITFunction.run

    def compile_only(program: Any, *arguments: Any, **options: Any) -> None:
        found.append(_measured(run(program, *arguments, **options | {"warmup": True})))

    with (
        patch.object(driver, "_active", _Driver(architecture)),
        patch.object(JITFunction, "run", compile_only),
        patch.object(torch.cuda, "device", nullcontext),
    ):
        yield found


def _measured(kernel: Any) -> Compiled:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        usage = subprocess.check_output([knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    figures = {name: int(number) for name, number in re.findall(r"(\w+):(\d+)", usage)}
    return Compiled(figures["REG"], figures["STACK"], kernel.metadata.shared, kernel.asm["ttir"])
