"""How near a fit is to the cost of its factorisations, and what the search and the import cost."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

import rbf_torch as rt
from rbf_torch.datasets import franke
from rbf_torch.search.task import Task

from .harness import Row, Settings, in_turn, synchronise, timed


class _Stopwatch(TorchFunctionMode):
    """Adds up the time in factorisations and triangular solves, less the surrogate's tiny ones."""

    seconds = 0.0

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        counted = (
            function in (torch.linalg.cholesky_ex, torch.linalg.solve_triangular) and args[0].shape[-1] > 100
        )
        if not counted:
            return function(*args, **kwargs or {})
        synchronise()
        start = perf_counter()
        result = function(*args, **kwargs or {})
        synchronise()
        self.seconds += perf_counter() - start
        return result


def limits(settings: Settings) -> Iterator[Row]:
    for n in (1000, 4000):
        x = settings.rng(n).random((n, 2))
        fit = partial(rt.fit, x, franke(x), kernel="gaussian", device=settings.device)
        model, shares = fit(), []
        for _ in range(settings.repeats):
            with _Stopwatch() as watch:
                seconds = timed(fit)[0]
            shares.append(watch.seconds / seconds)
        yield {
            "Measure": f"Share of a tuned fit in factorisations and solves, n = {n}",
            "Value": f"{np.median(shares):.0%}",
        }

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
