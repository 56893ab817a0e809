"""Fields that break at faults, and the surface of a scan."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.random import Generator

import rbf_torch as rt
from rbf_torch.models import pieces_of

from .harness import Row, Settings, geometric_mean, in_turn, rms

Field = Callable[[np.ndarray], np.ndarray]
_DRAWS = 8
_LONG, _SHORT = np.linspace(-1, 2, 200), np.linspace(0.2, 0.8, 60)


def _ground(x: np.ndarray) -> np.ndarray:
    return np.sin(3 * x[:, 0]) + x[:, 1] ** 2


def _course(along: np.ndarray) -> np.ndarray:
    return 0.5 + 0.1 * np.sin(4 * along)


def _across(x: np.ndarray) -> np.ndarray:
    return _ground(x) + (x[:, 1] > _course(x[:, 0])) * (1 + 0.8 * np.cos(5 * x[:, 0]))


def _dying(x: np.ndarray) -> np.ndarray:
    throw, off = np.clip(1 - ((x[:, 0] - 0.5) / 0.3) ** 2, 0, None), x[:, 1] - _course(x[:, 0])
    return _ground(x) + 0.6 * np.sign(off) * throw * np.exp(-4 * np.abs(off))


def _crossing(x: np.ndarray) -> np.ndarray:
    u, v = x.T
    throws = 0.7 * (v > 0.3 + 0.2 * u) - (0.4 + u) * (v > 0.8 - 0.1 * u)
    return _ground(x) + throws + 0.5 * np.cos(3 * v) * (u > 0.4 + 0.2 * v)


def _horseshoe(x: np.ndarray) -> np.ndarray:
    """Ramsay's (2002) function: the distance along the shoe, and the square of that from its middle."""
    u, v = x.T
    along = np.where(u >= 0, np.sign(v) * (np.pi / 4 + u), -np.arctan(v / u) / 2)
    return along + (np.hypot(u.clip(max=0), v) - 0.5) ** 2


def _sites(field: Field, count: int, rng: Generator) -> np.ndarray:
    if field is not _horseshoe:
        return rng.random((count, 2))
    u, v = rng.uniform([-1, -1], [3.5, 1], (4 * count, 2)).T
    return np.c_[u, v][np.hypot(np.hypot(u.clip(max=0), v) - 0.5, (u - 3).clip(0)) <= 0.4][:count]


_THREE = [np.c_[_LONG, 0.3 + 0.2 * _LONG], np.c_[_LONG, 0.8 - 0.1 * _LONG], np.c_[0.4 + 0.2 * _LONG, _LONG]]
_JOBS: dict[str, tuple[Field, float, list[np.ndarray]]] = {
    "One fault right across": (_across, 0.02, [np.c_[_LONG, _course(_LONG)]]),
    "One that dies out": (_dying, 0.02, [np.c_[_SHORT, _course(_SHORT)]]),
    "Three that cross": (_crossing, 0.02, _THREE),
    "Ramsay's horseshoe": (_horseshoe, 0.1, [np.array([[0.0, 0], [8, 0]])]),
    "Three that the field ignores": (_ground, 0.02, _THREE),
}


def _with_angles(x: np.ndarray, lines: list[np.ndarray]) -> np.ndarray:
    """What a user could do by hand: a column for the angle that each line subtends."""
    arms = ((line[None] - x[:, None]) @ [1, 1j] for line in lines)
    return np.column_stack([x, *(np.angle(arm[:, 1:] / arm[:, :-1]).sum(1) / (2 * np.pi) for arm in arms)])


def _measured(field: Field, noise: float, lines: list[np.ndarray], rng: Generator) -> list[float]:
    x, queries = _sites(field, 300, rng), _sites(field, 2000, rng)
    fit = partial(rt.fit, y=field(x) + noise * rng.standard_normal(300), smoothing="auto" if noise else 0)
    model, truth, (wide, wide_queries) = (
        fit(x, faults=lines),
        field(queries),
        (_with_angles(at, lines) for at in (x, queries)),
    )
    others = [
        fit(x)(queries),
        fit(wide, covariates=range(2, wide.shape[1]))(wide_queries),
        fit(wide, scales="auto")(wide_queries),
    ]
    step = np.full(2, 0.15 if field is _horseshoe else 0.02)
    near = (
        np.abs(_with_angles(queries + step, lines) - _with_angles(queries - step, lines))[:, 2:] > 0.5
    ).any(1)
    errors = model(queries) - truth
    held = np.abs(errors + noise * rng.standard_normal(2000)) < 2 * model.std(queries)
    surface_held = np.abs(errors) < 2 * model.std(queries, noise=False)
    return [
        rms(errors),
        *(rms(other - truth) for other in others),
        held.mean(),
        held[near].mean(),
        surface_held[near].mean(),
    ]


def faults(settings: Settings) -> Iterator[Row]:
    warnings.simplefilter("ignore", rt.FitWarning)
    for name, (field, most, lines) in _JOBS.items():
        for noise in (0, most):
            table = np.array([_measured(field, noise, lines, settings.rng(draw)) for draw in range(_DRAWS)])
            ours, without, *by_hand = map(geometric_mean, table.T[:4])
            held = [f"{share:.0%}" for share in table[:, 4:].mean(0)]
            yield {
                "Field": name, "Noise": noise, "Error: median": float(np.median(table[:, 0])),
                "Worst": float(table[:, 0].max()), "Over no faults": ours / without,
                "Over the better by hand": ours / min(by_hand), "Within two std": held[0],
                "Beside a fault": held[1], "The same, noise=False": held[2],
            }  # fmt: skip
    yield from _many_faults(settings)


def _many_faults(settings: Settings) -> Iterator[Row]:
    """Each is a tenth to two fifths of the square long, and dies out at both ends."""
    rng = settings.rng(50)
    middles, arms = (
        rng.random((50, 2)) @ [1, 1j],
        rng.uniform(0.05, 0.2, 50) * np.exp(2j * np.pi * rng.random(50)),
    )
    lines = [
        np.c_[line.real, line.imag] for line in middles[:, None] + np.outer(arms, np.linspace(-1, 1, 20))
    ]
    throws, x, queries = rng.uniform(0.1, 0.4, 50), rng.random((100_000, 2)), rng.random((20_000, 2))

    def field(at: np.ndarray) -> np.ndarray:
        own = ((at @ [1, 1j])[:, None] - middles) / arms
        return (
            _ground(at)
            + (np.sign(own.imag) * (1 - own.real**2).clip(0) ** 2 * np.exp(-2 * np.abs(own.imag))) @ throws
        )

    for noise in (0, 0.02):
        y = field(x) + noise * rng.standard_normal(len(x))
        fit = partial(rt.fit, x, y, smoothing="auto" if noise else 0, device=settings.device)
        fit(faults=lines)
        ours, without = in_turn([partial(fit, faults=lines), fit], settings.repeats)
        errors = [rms(side.result(queries) - field(queries)) for side in (ours, without)]
        yield {
            "100,000 points and 50 faults: noise": noise, "Seconds": ours.median,
            "Over no faults": ours.over(without), "Error": errors[0], "Error without faults": errors[1],
        }  # fmt: skip


def bunny(settings: Settings) -> Iterator[Row]:
    """The peer gets the usual recipe: each point again half a millimetre to either side."""
    from ferreus_rbf import RBFInterpolator
    from ferreus_rbf.interpolant_config import InterpolantSettings, RBFKernelType

    assert settings.data is not None
    with np.load(settings.data / "bunny.npz") as scan:
        order = settings.rng().permutation(len(scan["points"]))
        (points, others), (normals, _) = (
            np.split(scan[key][order].astype(float), [31_000]) for key in ("points", "normals")
        )

    def ours() -> tuple[Field, tuple[np.ndarray, np.ndarray]]:
        model = rt.fit_surface(points, normals, device=settings.device)
        return model, model.isosurface(spacing=1.5)

    def ferreus(kernel: RBFKernelType) -> tuple[Field, tuple[np.ndarray, np.ndarray]]:
        steps = [0, 0.5, -0.5]
        sites, values = np.vstack([points + step * normals for step in steps]), np.repeat(steps, len(points))
        model = RBFInterpolator(sites, values[:, None], InterpolantSettings(kernel))
        mesh = model.build_isosurface(np.r_[points.min(0) - 5, points.max(0) + 5], 1.5, 0.0)
        return lambda at: np.ravel(model.evaluate(at)), (
            np.array(mesh.vertices),
            np.array(mesh.facets, dtype=int),
        )

    rt.fit_surface(points[:2000], normals[:2000]).isosurface()
    peers = {
        f"ferreus-rbf, {name}": partial(ferreus, getattr(RBFKernelType, name)) for name in ("Linear", "Cubic")
    }
    timings = in_turn([ours, *peers.values()], 1)
    for name, side in zip(["rbf_torch", *peers], timings, strict=True):
        function, mesh = side.result
        slopes = np.stack(
            [(function(others + 0.01 * axis) - function(others - 0.01 * axis)) / 0.02 for axis in np.eye(3)]
        )
        yield {
            "Library": name, "Seconds": side.median, "Over ours": side.over(timings[0]),
            "RMS distance of the other points, mm": rms(function(others) / np.linalg.norm(slopes, axis=0)),
            "Pieces": len(np.unique(pieces_of(mesh)[mesh[1]])),
        }  # fmt: skip
