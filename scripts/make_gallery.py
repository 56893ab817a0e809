"""Draw the pictures of docs/gallery.md from the code on that page, so that the two cannot part."""

import io
import re
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image

from rbf_torch.support import veil_map

DOCS = Path(__file__).parents[1] / "docs"


def run_page() -> SimpleNamespace:
    blocks = re.findall(r"^```python\n(.*?)^```", (DOCS / "gallery.md").read_text("utf-8"), re.M | re.S)
    names: dict[str, Any] = {}
    exec("\n".join(blocks), names)
    return SimpleNamespace(**names)


def panels(*titles: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(9, 3.1), layout="compressed")
    axes = figure.subplots(1, len(titles))
    for panel, title in zip(axes, titles, strict=True):
        panel.set(aspect=1, xticks=[], yticks=[])
        panel.set_title(title, fontsize=10)
    return figure, axes


def contours(page: SimpleNamespace) -> Figure:
    figure, axes = panels(f"{len(page.vertices)} contour vertices", "The fit", "Its standard deviation")
    grid, levels = (page.east, page.north), np.arange(-0.05, 1.3, 0.05)
    axes[0].scatter(*page.vertices.T, c=page.heights, s=3, vmin=levels[0], vmax=levels[-1])
    axes[0].set(xlim=(0, 1), ylim=(0, 1))
    fitted = page.terrain(page.nodes).reshape(page.east.shape)
    figure.colorbar(axes[1].contourf(*grid, fitted, levels, extend="both"), ticks=[0, 0.5, 1])
    axes[1].contour(*grid, fitted, list(page.lines), colors="white", linewidths=0.5)
    std, decades = page.terrain.std(page.nodes).reshape(fitted.shape), np.geomspace(1e-4, 1, 13)
    bands = axes[2].contourf(*grid, std, decades, norm="log", cmap="magma", extend="min")
    figure.colorbar(bands, ticks=decades[::3])
    return figure


def implicit(page: SimpleNamespace) -> Figure:
    """Rays step forward by the fit's value, which is about the distance to the surface."""
    figure, axes = panels(f"{len(page.cloud)} points with normals", "Where the fit is 0")
    right, up, towards = np.array([[1, 0, 0], [0, 0.6, 0.8], [0, -0.8, 0.6]])
    u, v = np.meshgrid(np.linspace(-1.6, 1.6, 400), np.linspace(-1.2, 1.2, 300))
    rays = np.outer(u, right) + np.outer(v, up) + 1.5 * towards
    flying, hit = np.ones(len(rays), bool), np.zeros(len(rays), bool)
    while flying.any():
        distance = page.solid(rays[flying])
        rays[flying] -= np.outer(distance.clip(0.002, 0.1), towards)
        hit[flying] = distance < 1e-3
        flying = ~hit & (rays @ towards > -1.5)
    normals, light = page.solid.gradient(rays[hit]), np.array([-0.4, -0.35, 0.85])
    shade = np.full(len(rays), np.nan)
    shade[hit] = normals @ light / np.linalg.norm(normals, axis=1)
    extent = (u.min(), u.max(), v.min(), v.max())
    axes[1].imshow(shade.reshape(u.shape), origin="lower", extent=extent, cmap="Blues_r", vmin=-0.4, vmax=1.3)
    screen = np.c_[right, up]
    axes[0].quiver(*(page.cloud @ screen).T, *(page.normals @ screen).T, color="0.6", width=0.003, scale=25)
    axes[0].scatter(*(page.cloud @ screen).T, c=page.cloud @ towards, s=9, cmap="Blues", vmin=-2)
    axes[0].set(xlim=extent[:2], ylim=extent[2:])
    return figure


def mesh(page: SimpleNamespace) -> Figure:
    figure, axes = panels(*(f"{degrees}°" for degrees in page.meshes))
    for panel, nodes in zip(axes, page.meshes.values(), strict=True):
        rings = nodes.reshape(*page.mesh.shape, 2)
        x, y = np.concatenate([rings, rings[:, :1]], 1).T
        panel.plot(x, y, x.T, y.T, color="tab:blue", linewidth=0.5)
        panel.fill(*rings[0].T, color="0.3")
        panel.set_frame_on(False)
    return figure


def compared(page: SimpleNamespace, truth: np.ndarray, fits: dict[str, np.ndarray]) -> tuple[Figure, Any]:
    """Maps of the truth and of each fit, in the same colours."""
    titles = [f"{name}: RMS error {np.sqrt(np.mean((own - truth) ** 2)):.2g}" for name, own in fits.items()]
    figure, axes = panels("The function", *titles)
    levels = np.linspace(truth.min(), truth.max(), 15)
    for panel, values in zip(axes, [truth, *fits.values()], strict=True):
        panel.contourf(page.east, page.north, values.reshape(page.east.shape), levels, extend="both")
        panel.set(xlim=(0, 1), ylim=(0, 1))
    return figure, axes


def covariates(page: SimpleNamespace) -> Figure:
    fits = {"Position": page.flat(page.nodes), "With height": page.warmth(page.land)}
    figure, axes = compared(page, page.temperature(page.land), fits)
    veil_map(axes[2], page.east, page.north, page.warmth.outside(page.land).reshape(page.east.shape))
    axes[1].scatter(*page.stations[:, :2].T, c="white", edgecolors="black", s=10)
    return figure


def fidelities(page: SimpleNamespace) -> Figure:
    fits = {"Fine runs": page.alone(page.nodes), "Coupled": page.coupled(page.nodes)[:, 0]}
    figure, axes = compared(page, page.fine(page.nodes), fits)
    axes[2].scatter(*page.designs[12:].T, c="black", s=3)
    for panel in axes[1:]:
        panel.scatter(*page.designs[:12].T, c="white", edgecolors="black", s=20)
    return figure


def angle(page: SimpleNamespace) -> Figure:
    figure, axes = panels(f"{len(page.vanes)} vanes", "A fit of the degrees", "Of their sine and cosine")
    colours = {"cmap": "twilight_shifted", "vmin": 0, "vmax": 360}
    turns = np.radians(page.bearings)
    axes[0].quiver(*page.vanes.T, np.sin(turns), np.cos(turns), pivot="middle")
    axes[0].set(xlim=(0, 1), ylim=(0, 1))
    fits = page.rt.fit(page.vanes, page.bearings)(page.nodes) % 360, page.directions
    for panel, values in zip(axes[1:], fits, strict=True):
        image = panel.imshow(values.reshape(page.east.shape), origin="lower", **colours)
    figure.colorbar(image, ticks=range(0, 361, 90))
    return figure


def slopes(page: SimpleNamespace) -> Figure:
    fits = {"Values": page.plain(page.nodes), "With slopes": page.sloped(page.nodes)}
    figure, axes = compared(page, page.simulate(torch.tensor(page.nodes)).numpy(), fits)
    axes[2].quiver(*page.runs.numpy().T, *page.slopes.numpy().T, color="white")
    for panel in axes[1:]:
        panel.scatter(*page.runs.numpy().T, c="white", edgecolors="black", s=20)
    return figure


def error_bars(page: SimpleNamespace) -> Figure:
    figure = Figure(figsize=(9, 3.1), layout="compressed")
    panel, hours = figure.subplots(), np.linspace(0, 10, 1000)
    fitted = page.signal(hours)
    for noise, colour, label in ((True, "#c6dbef", "a new measurement"), (False, "#6baed6", "the curve")):
        band = 2 * page.signal.std(hours, noise=noise)
        panel.fill_between(hours, fitted - band, fitted + band, color=colour, label=f"Two std of {label}")
    panel.plot(hours, fitted, color="#08306b", label="The fit")
    panel.scatter(page.times, page.readings, c="black", s=4)
    panel.set(xlim=(0, 10), xlabel="Time")
    figure.legend(frameon=False, loc="outside upper center", ncols=3)
    return figure


def optimisation(page: SimpleNamespace) -> Figure:
    figure = Figure(figsize=(9, 3.1), layout="compressed")
    axes = figure.subplots(1, len(page.history), sharey=True)
    for panel, (tried, samples, best) in zip(axes, page.history, strict=True):
        panel.plot(page.line, samples.T, color="#6baed6", linewidth=0.5)[0].set_label("Samples")
        panel.plot(page.line, page.costly(page.line), "k--", linewidth=1, label="The function")
        panel.scatter(tried, page.costly(tried), c="black", s=16, zorder=3, label="Runs")
        panel.axvline(float(best), color="tab:orange", label="The next run")
        panel.set(xlim=(0, 1), xticks=[0, 0.5, 1], xticklabels=["0", "0.5", "1"])
    figure.legend(*axes[0].get_legend_handles_labels(), frameon=False, loc="outside upper center", ncols=4)
    return figure


def main() -> None:
    page = run_page()
    for draw in (contours, covariates, implicit, mesh, slopes, fidelities, angle, error_bars, optimisation):
        draw(page).savefig(buffer := io.BytesIO(), dpi=100, bbox_inches="tight")
        # A palette makes the file a third of the size.
        picture = Image.open(buffer).convert("RGB").quantize(256)
        picture.save(DOCS / "figures" / f"gallery_{draw.__name__}.png", optimize=True)


if __name__ == "__main__":
    main()
