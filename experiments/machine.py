"""The hardware that a result was measured on."""

import platform
from pathlib import Path

import torch


def describe(device: str) -> str:
    cpu, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if info.exists():
        cpu = next(
            (line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line),
            cpu,
        )
    card = f"{torch.cuda.get_device_name(device)}; " if device.startswith("cuda") else "no GPU used; "
    return f"{card}{cpu}, {torch.get_num_threads()} threads; torch {torch.__version__}"
