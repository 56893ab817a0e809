"""Draw the manual's pictures. The gallery's come from the code on that page, so the two cannot part."""

import io
import re
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from PIL import Image

from rbf_torch.support import draw_traces, veil_map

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


def spaces(*titles: str, aspect: tuple[float, ...]) -> tuple[Figure, Any]:
    figure = Figure(figsize=(9, 3.6), layout="compressed")
    axes = figure.subplots(1, len(titles), subplot_kw={"projection": "3d"})
    for panel, title in zip(axes, titles, strict=True):
        panel.set(xticks=[], yticks=[], zticks=[])
        panel.set_title(title, fontsize=10)
        panel.set_box_aspect(aspect, zoom=1.1)
    return figure, axes


def implicit(page: SimpleNamespace) -> Figure:
    figure, axes = spaces(f"{page.seen.sum()} points with normals", "Where the fit is 0", aspect=(1, 1, 0.3))
    cloud, (vertices, triangles) = page.cloud[page.seen], page.skin
    axes[0].scatter(*cloud.T, c=cloud[:, 2], s=8, cmap="Blues", vmin=-0.6)
    axes[1].plot_trisurf(*vertices.T, triangles=triangles, color="#6baed6", linewidth=0, antialiased=False)
    for panel in axes:
        panel.view_init(45, -70)
        panel.set_axis_off()
    return figure


def rock(page: SimpleNamespace) -> Figure:
    figure, axes = spaces("Contacts and dips", "The layers", aspect=(1, 1, 0.8))
    colours = ["#8c510a", "#dfc27d", "#35978f"]
    axes[0].scatter(*page.contacts.T, c=3 * colours, s=30, depthshade=False)
    axes[0].quiver(*page.outcrops.T, *page.dips.T, length=0.12, color="0.3", linewidth=0.8)
    for (vertices, triangles), colour in zip(page.beds, colours, strict=True):
        axes[1].plot_trisurf(*vertices.T, triangles=triangles, color=colour, linewidth=0, antialiased=False)
    for panel in axes:
        panel.set(xlim=(0, 1), ylim=(0, 1), zlim=(0, 1.1))
        panel.view_init(15, -75)
    return figure


def faults(page: SimpleNamespace) -> Figure:
    fits = {"No faults": page.smeared(page.nodes), "With faults": page.faulted(page.nodes)}
    figure, axes = compared(page, page.horizon(page.nodes), fits)
    axes[1].scatter(*page.wells.T, c="white", edgecolors="black", s=8, linewidths=0.4)
    draw_traces(axes[2], page.traces)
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


def shape(page: SimpleNamespace) -> Figure:
    figure = Figure(figsize=(10, 2.6), layout="constrained")
    *axes, valley = figure.subplots(1, 4)
    line, sites = np.linspace(-1, 1, 400), np.linspace(-1, 1, 13)
    truth, values = (1 / (1 + 16 * x**2) for x in (line, sites))
    epsilons = np.geomspace(0.8, 25, 60)
    fits = np.array([page.rt.fit(sites, values, kernel="gaussian", epsilon=own)(line) for own in epsilons])
    errors = np.sqrt(np.mean((fits - truth) ** 2, 1))
    shown = [5, errors.argmin(), -3]
    for panel, at, words in zip(axes, shown, ("Too flat", "Right", "Too narrow"), strict=True):
        panel.plot(line, truth, "--", line, fits[at], sites, values, "k.")
        panel.set(xticks=[], yticks=[], ylim=(-0.6, 1.2), title=f"{words}: ε = {epsilons[at]:.2g}")
    valley.loglog(epsilons, errors, epsilons[shown], errors[shown], "o")
    valley.set(xlabel="ε", title="RMS error")
    return figure


def routes(page: SimpleNamespace) -> Figure:
    """A sketch, with far fewer points to a patch or a neighbourhood than a fit has."""
    figure, axes = panels("Patches", "Neighbours", "Levels")
    sites, query = page.rt.datasets.halton_points(400), np.array([0.6, 0.45])
    for panel in axes:
        panel.scatter(*sites.T, c="0.6", s=4)
        panel.set(xlim=(0, 1), ylim=(0, 1))
    for middle in np.ndindex(4, 4):
        axes[0].add_patch(Circle(tuple((np.array(middle) + 0.5) / 4), 0.2, color="tab:blue", alpha=0.18))
    axes[1].scatter(*sites[np.linalg.norm(sites - query, axis=1).argsort()[:40]].T, c="tab:blue", s=12)
    axes[1].scatter(*query, c="tab:orange", marker="*", s=120)
    cells = (sites // 0.2) @ [5, 1]
    axes[2].scatter(*np.transpose([sites[cells == cell].mean(0) for cell in range(25)]), c="tab:blue", s=25)
    axes[2].hlines(edges := np.linspace(0, 1, 6), 0, 1, "tab:blue", linewidth=0.6)
    axes[2].vlines(edges, 0, 1, "tab:blue", linewidth=0.6)
    return figure


def main() -> None:
    page = run_page()
    maps = contours, covariates, faults, slopes, fidelities, angle
    gallery = (*maps, rock, implicit, mesh, error_bars, optimisation)
    for draw in (*gallery, shape, routes):
        draw(page).savefig(buffer := io.BytesIO(), dpi=100, bbox_inches="tight")
        # A palette makes the file a third of the size.
        picture = Image.open(buffer).convert("RGB").quantize(256)
        picture.save(DOCS / "figures" / f"{'gallery_' * (draw in gallery)}{draw.__name__}.png", optimize=True)


if __name__ == "__main__":
    main()
