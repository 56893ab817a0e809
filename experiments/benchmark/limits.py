"""What the search and the import cost."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import rbf_torch as rt
from rbf_torch.datasets import franke
from rbf_torch.search.task import Task

from .harness import Row, Settings, in_turn


def limits(settings: Settings) -> Iterator[Row]:
    x = settings.rng(1000).random((1000, 2))
    model = rt.fit(x, franke(x), kernel="gaussian", device=settings.device)

    def search() -> None:
        task = Task(lambda _, points: 1 + np.log(points[..., 0]) ** 2, np.array([[0.1]]), np.array([[50.0]]))
        rt.BayesSearch(steps=25, early_stop=False)._run(task)

    (steps,) = in_turn([search], 3 * settings.repeats)
    yield {"Measure": "One Bayesian step", "Value": f"{1000 * steps.median / 25:.1f} ms"}

    with TemporaryDirectory() as folder:
        path = Path(folder) / "model.rbf"
        model.save(path)
        programs = [
            "import torch",
            f"import rbf_torch; rbf_torch.load({str(path)!r}, {settings.device!r})([[0.5, 0.5]])",
        ]
        starts: list[Callable[[], Any]] = [
            partial(subprocess.run, [sys.executable, "-c", p], check=True) for p in programs
        ]
        bare, ours = in_turn(starts, 2 * settings.repeats + 1)
    yield {"Measure": "Cold import, load and predict, over `import torch`", "Value": f"{ours.over(bare):.2f}"}
