"""Every kind of surface, under every recipe that can hold it, on data so small that all laws can run."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from draws import PLAIN, Draw

import rbf_torch as rt
from rbf_torch.models import Blend, Sum, contents_of
from rbf_torch.routes import sizes, table
from rbf_torch.store.encoding import RULES


def own_function(r):
    return (1 + r + r * r / 3) * (-r).exp()


OWN_KERNEL = rt.Kernel("own", own_function)
NOISY = {"smoothing": "auto"}
# By name: the sites, the options, and what the model must then be. With small sizes, `method="auto"` takes
# patches from 100 points, and levels from 120.
SURFACES = {
    "dense": ("few", {}, "dense"),
    "least squares": ("few", {"method": "centers"}, "least squares"),
    "patches": ("some", {"method": "auto"}, "patches"),
    "neighbors": ("some", {"method": "neighbors"}, "neighbors"),
    "iterative": ("few", {"method": "iterative"} | NOISY, "iterative"),
    "levels": ("noisy", {"method": "auto"} | NOISY, "levels(dense, patches)"),
    "levels with gaps": ("noisy lake", {"method": "neighbors"} | NOISY, "levels(dense, patches)"),
    "layers": ("lines", {}, "layers(dense)"),
    "layers of least squares": ("lines", {"method": "centers"}, "layers(least squares)"),
    "layers of patches": ("lines", {"method": "auto"}, "layers(layers(patches))"),
    "layers of neighbors": ("lines", {"method": "neighbors"}, "layers(layers(neighbors))"),
    "blend": ("cluster", NOISY, "blend(dense, layers(dense))"),
    "blend of patches": ("cluster", {"method": "patches"} | NOISY, "blend(patches, layers(layers(patches)))"),
}
RECIPES = {
    "alone": ({}, "{}"),
    "plane": ({}, "trend({})"),
    "covariates": ({"covariates": True}, "trend({})"),
    "pooled": ({"covariates": True, "rows": "repeated"}, "trend({})"),
    "coupled": ({"columns": "coupled"} | NOISY, "trend({})"),
    "faults": ({"faults": True}, "faults({})"),
    "robust": ({"robust": True}, "{}"),
    "batch": ({"batch": (2,), "covariates": True}, "trend({})"),
    "shared": ({"batch": (2,), "covariates": True}, "trend({})"),
}


@contextmanager
def small_sizes():
    small = tuple(row._replace(smoothing=99) for row in sizes.SIZES)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sizes, "SIZES", small)
        patch.setattr(table, "dense_limit", lambda size: 99 if size.tuned else sizes.DENSE_IF_GIVEN)
        patch.setattr("rbf_torch.recipes.levels._COARSE", 40)
        patch.setattr("rbf_torch.recipes.levels._FEWEST", 120)
        patch.setattr("rbf_torch.recipes.levels._NOISE_DOMINATES", 1.0)
        patch.setattr("rbf_torch.recipes.gaps._ANCHORS", 15)
        for module in ("models.kernel_surface", "routes.plain"):
            patch.setattr(f"rbf_torch.{module}.SECOND_FIT_IS_CHEAP", 99)
        yield


def kind_of(surface):
    if isinstance(surface, Sum):
        return next(name for name, rule in RULES.items() if surface.rule is rule)
    if isinstance(surface, Blend):
        return "blend"
    return surface.route if surface.problem.centers is None else "least squares"


def nesting(surface):
    """Such as "trend(layers(dense))". The thinned fits of layers are left out."""
    if isinstance(surface, Blend):
        parts = [surface.smooth, surface.safe]
    else:
        parts = [term.fit for term in getattr(surface, "terms", ()) if hasattr(term, "fit")][:2]
    return kind_of(surface) + f"({', '.join(map(nesting, parts))})" * bool(parts)


def nesting_of(model):
    return nesting(contents_of(model).surfaces[0])


def draw_sites(sampling, rng):
    x = rng.random(({"few": 40, "some": 110, "lines": 108, "cluster": 50}.get(sampling, 420), 2))
    if sampling == "lines":
        x[:, 1] = (np.arange(len(x)) % 3 + 0.25 + 0.1 * np.sin(3 * x[:, 0])) / 2.6
    if sampling == "cluster":
        x[25:] = 0.4 + 0.05 * x[25:]
    return x[np.abs(x[:, 0] - 0.7) > 0.15] if sampling == "noisy lake" else x


def draw_of(surface, recipe, has_own_kernel, seed):
    (sampling, chosen, inner), (more, outer) = SURFACES[surface], RECIPES[recipe]
    draw, rng = Draw.of(PLAIN | chosen | more, seed), np.random.default_rng(seed)
    x, is_noisy = draw_sites(sampling, rng), "noisy" in sampling
    x = np.r_[x, x[:8]] if recipe == "pooled" else x
    x = np.c_[x, rng.random(len(x))] if "covariates" in more else x
    x = np.stack([x, x[::-1] * [1, 1, 0.9]]) if "batch" in more else x

    def field(points):
        u, v, *covariates = np.moveaxis(points, -1, 0)
        detail = {
            "lines": np.abs(np.sin(3 * v - 4 * u)) - 0.5,
            "cluster": np.sin(9 * u) * np.cos(7 * v),
            "noisy": 3 * np.exp(-250 * ((u - 0.3) ** 2 + (v - 0.5) ** 2)),
        }.get(sampling.split()[0], 0)
        values = 2 + np.cos(4 * u - 2) * np.cos(2 * v - 1) / 2 + detail + sum(covariates) / 2
        values = (
            values
            + 9 * u * (recipe == "plane")
            + (1 - np.abs(v - 0.5)) * (u > 0.3 + 0.3 * v) * (recipe == "faults")
        )
        return np.stack([values, values - detail + np.sin(5 * v)], -1) if recipe == "coupled" else values

    y = field(x)
    y += rng.standard_normal(y.shape) * (0.1 if is_noisy else 0.002 * ("smoothing" in chosen | more))
    if recipe == "coupled":
        y[1:40:10, 0] = np.nan
    if recipe == "robust":
        y[5] += 50
    arguments = draw.arguments | {"x": x, "y": y} | ({"kernel": OWN_KERNEL} if has_own_kernel else {})
    arguments |= {"shared": True} if recipe == "shared" else {}
    chosen = draw.chosen | {"sites": "lines" if sampling == "lines" else None, "rows": None}
    chosen["kernel"] = "own" if has_own_kernel else "auto"
    name = f"{surface}, {recipe}{', own kernel' * has_own_kernel}"
    return replace(
        draw, chosen=chosen, arguments=arguments, field=field, name=name, nesting=outer.format(inner)
    )


def can_nest(surface, recipe, has_own_kernel):
    """A plane and a safe fit need the kernel to be left to us, and least squares takes no plane."""
    if recipe == "shared":  # each member is then one plain fit
        return surface in ("dense", "patches", "neighbors", "iterative")
    if recipe == "plane" and "least squares" in surface:
        return False
    return not has_own_kernel or not (recipe == "plane" or surface.startswith(("layers", "blend")))


ROWS = [(surface, recipe, own) for surface in SURFACES for recipe in RECIPES for own in (False, True)]
KINDS = [row for row in ROWS if can_nest(*row)]


def reached(row):
    """A draw that gives the row's kind of model, and that model. A blend rests on a close contest."""
    found = set()
    for seed in range(1, 12):
        model = (draw := draw_of(*row, (seed, 99))).fit()
        if nesting_of(model) == draw.nesting:
            return draw, model
        found.add(nesting_of(model))
    raise AssertionError(f"{draw} gave {found}, and never {draw.nesting}")
