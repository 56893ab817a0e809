"""The paper's four figures, and an overview of a default fit, drawn with `rbf_torch.plot`."""

import warnings
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import torch

import rbf_torch as rt
from rbf_torch import paper, plot
from rbf_torch.support.atomic import replacing
from rbf_torch.support.errors import require

from .cases import Data, data_for

_TEST_DOTS: dict[str, Any] = {"s": 5, "c": "red", "lw": 0, "label": "test"}


def check_matplotlib() -> Any:
    return require("matplotlib.figure", "plot", "Drawing the figures (--no-figures skips them)")


def write_figures(folder: Path, device: torch.device) -> None:
    smooth, volcano = data_for("f1", "halton", 250, 0), data_for("volcano", "random", 1000, 0)
    x, y = (torch.as_tensor(values, device=device) for values in (volcano.x, volcano.y))
    # As published, the method may choose a kernel so flat that it misses the data. The figure shows what it
    # chose.
    with warnings.catch_warnings(action="ignore", category=rt.FitWarning):
        terrains = [paper.fit_bo(x, y, kernel, seed=volcano.seed) for kernel in ("matern_c2", "wendland_c2")]
    _save(_steps(smooth, device), folder / "search_steps.png")
    _save(_improvement(smooth, device), folder / "expected_improvement.png")
    _save(_split(terrains[0], volcano), folder / "volcano_split.png")
    _save(_surfaces(terrains, volcano), folder / "volcano_surfaces.png")
    _save(_overview(smooth, device), folder / "overview.png")


def _steps(data: Data, device: torch.device) -> Any:
    """Figure 1: two starting trials, and two steps."""
    search = rt.BayesSearch(bounds=(2, 20), log=False, starts=2, steps=3, early_stop=False)
    model = rt.fit(data.x, data.y, kernel="gaussian", score="loo_rms", search=search, device=device)
    figure = _figure(11, 3.8)
    for step, ax in enumerate(figure.subplots(1, 3)):
        plot.search(model, step=step, ax=ax).legend().remove()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def _improvement(data: Data, device: torch.device) -> Any:
    """Figure 2: the surrogate and its expected improvement, against the score that it stands for."""
    options: dict[str, Any] = {"kernel": "gaussian", "score": "loo_rms", "device": device}
    model = rt.fit(data.x, data.y, search=rt.BayesSearch(bounds=(1, 30), steps=2), **options)
    figure = _figure(6.4, 4.6)
    ax = plot.search(model, step=1, ax=figure.subplots())
    epsilons = np.geomspace(1, 30, 120)
    ax.plot(epsilons, rt.sweep(data.x, data.y, epsilons, **options), "k:", lw=1, label="true score")
    _legend_below(ax, columns=3)
    return figure


def _split(model: rt.Model, data: Data) -> Any:
    """Figure 3: the volcano's training and test points."""
    figure = _figure(5.6, 5.2)
    ax = plot.fit(model, ax=figure.subplots())
    ax.scatter(*data.x_test.T, **_TEST_DOTS)
    ax.set_title("Elevation in metres")
    _legend_below(ax, columns=2, markerscale=3)
    return figure


def _surfaces(models: list[rt.Model], data: Data) -> Any:
    """Figure 4: the volcano's interpolants, and the test values."""
    figure = _figure(10, 4.6)
    for model, ax in zip(models, figure.subplots(1, 2, subplot_kw={"projection": "3d"}), strict=True):
        plot.fit(model, surface=True, ax=ax)
        ax.collections[-1].remove()  # the training points, which would hide the test points
        ax.scatter(*data.x_test.T, data.y_test, depthshade=False, **_TEST_DOTS)
        ax.set(title=f"{model.kernel}, ε = {float(model.epsilon):.3g}", zlabel="elevation (m)")
        ax.view_init(elev=40)
        ax.legend(loc="upper left", markerscale=3, frameon=False)
    return figure


def _overview(data: Data, device: torch.device) -> Any:
    """What `rt.fit(x, y)` does: it races kernels, searches for the winner's ε, and fits."""
    model = rt.fit(data.x, data.y, device=device)
    figure = _figure(12, 4.3)
    race, search, fit = figure.subplots(1, 3)
    plot.scores(model, ax=race).set_title("Kernels compete")
    plot.search(model, step=0, ax=search).set_title("A surrogate picks each next ε")
    plot.fit(model, ax=fit).set_title(f"{model.kernel}, ε = {float(model.epsilon):.3g}")
    for ax in (race, search):
        _legend_below(ax, columns=2, fontsize="small")
    return figure


def _legend_below(ax: Any, columns: int, **style: Any) -> None:
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=columns, frameon=False, **style)


def _figure(width: float, height: float) -> Any:
    """A bare figure needs no display, and leaves pyplot's state alone."""
    return check_matplotlib().Figure(figsize=(width, height), layout="constrained")


def _save(figure: Any, path: Path) -> None:
    """With a palette, which makes the file a third of the size."""
    from PIL import Image  # comes with matplotlib

    buffer = BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    picture = Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
    with replacing(path) as scratch:
        picture.save(scratch, optimize=True)
