"""Seeded draws of a route, options, a batch shape and tiny data, in which every two choices meet."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from reference import central_differences

import rbf_torch as rt

# The first choice of each is the default.
CHOICES = {
    "method": ("dense", "centers", "patches", "neighbors", "iterative"),
    "batch": ((), (2,), (1, 2)),
    "kernel": ("auto", "matern_c2", "matern_c4", "cubic"),  # the last two come with an epsilon
    "smoothing": (None, "given", "each", "auto"),
    "scales": (None, "given", "auto"),
    "rotation": (None, "given", "auto"),
    "degree": (None, 1),
    "metric": (None, "lonlat"),
    "periods": (None, True),
    "columns": (None, "shared", "separate", "coupled"),
    "covariates": (None, True),
    "weights": (None, True),
    "limits": (None, True),
    "transform": (None, "log"),
    "gradients": (None, True),
    "robust": (None, True),
    "sites": (None, "lines"),  # with wide gaps
    "rows": (None, "missing", "repeated"),
    "score": (None, "loo_rms", "likelihood"),
    "search": (None, "grid", "local"),
}
PLAIN = {name: choices[0] for name, choices in CHOICES.items()}
COSTLY = ("batch", "columns", "gradients", "robust", "sites")  # these keep their defaults where they can
TRENDS = ({"covariates": True}, {"columns": "coupled"})
REFUSED = [
    *({"gradients": True, "method": method} for method in ("centers", "neighbors", "iterative")),
    *({"rotation": how, "metric": "lonlat"} for how in ("given", "auto")),
    *({"rotation": how, "periods": True} for how in ("given", "auto")),
    *({**trend, **other} for trend in TRENDS for other in ({"rotation": "given"}, {"rotation": "auto"})),
    *({**trend, "gradients": True} for trend in TRENDS),
    {"rotation": "auto", "scales": "given"},
    {"metric": "lonlat", "scales": "given"},
    {"metric": "lonlat", "periods": True},
    {"faults": True, "periods": True},
]
SEARCHES = {"grid": rt.GridSearch(count=5), "local": rt.LocalSearch()}
LIMITS = (0.1, 3.1)
PER_ROW = ("x", "y", "weights", "gradients", "smoothing")


def pairs_of(chosen):
    return set(map(frozenset, combinations(chosen.items(), 2)))


def is_allowed(chosen):
    return not any(pair.items() <= chosen.items() for pair in REFUSED)


def allowed_pairs():
    pairs = (
        {first: a, second: b}
        for first, second in combinations(CHOICES, 2)
        for a in CHOICES[first]
        for b in CHOICES[second]
    )
    return [frozenset(pair.items()) for pair in pairs if is_allowed(pair)]


def covering(seed):
    """Each route with its defaults, and then greedily the choices that bring the most new pairs together."""
    rng, wanted = np.random.default_rng(seed), allowed_pairs()
    rows = [PLAIN | {"method": way, "sites": sites} for sites in (None, "lines") for way in CHOICES["method"]]
    while unmet := set(wanted).difference(*map(pairs_of, rows)):
        wanted = [pair for pair in wanted if pair in unmet]
        chosen = dict(wanted[rng.integers(len(wanted))])
        for name in [name for name in rng.permutation(list(CHOICES)).tolist() if name not in chosen]:
            items = [(name, choice) for choice in CHOICES[name] if is_allowed(chosen | {name: choice})]
            gains = [sum(frozenset([item, other]) in unmet for other in chosen.items()) for item in items]
            ties = -np.arange(len(gains)) / len(gains) if name in COSTLY else rng.random(len(gains))
            chosen[name] = items[np.argmax(gains + ties)][1]
        rows.append(PLAIN | chosen)
    # One cheap draw has so many sites that it is tuned on neighbourhoods.
    cheapest = min(rng.permutation(rows[10:]), key=lambda chosen: sum(bool(chosen[name]) for name in COSTLY))
    rows.append(cheapest | {"sites": "many"})
    return [Draw.of(chosen, (seed, at)) for at, chosen in enumerate(rows)]


def with_faults(draws, every):
    """The same draws across a fault: all of them, or enough for it to meet every other choice."""
    met, faulted = set(), []
    for draw in sorted(draws, key=lambda draw: -len(draw.chosen.items() - PLAIN.items())):
        if is_allowed(chosen := draw.chosen | {"faults": True}) and (every or not met >= chosen.items()):
            met.update(chosen.items())
            faulted.append(Draw.of(chosen, draw.seed))
    return faulted


@dataclass(frozen=True, eq=False)
class Draw:
    chosen: dict
    seed: tuple
    arguments: dict  # of `fit`
    queries: np.ndarray
    field: Callable  # that the values were drawn from
    name: str = ""
    nesting: str = ""  # of the surfaces, for a row of `kinds`

    @classmethod
    def of(cls, chosen, seed):
        rng, batch, method = np.random.default_rng(seed), chosen["batch"], chosen["method"]
        count = 110 if method in ("patches", "neighbors") else 40  # more than one neighbourhood
        rows = (*batch, {"many": 210, "lines": max(count, 60)}.get(chosen["sites"], count))
        side, columns = 60.0 if chosen["metric"] else 1.0, (2,) * bool(chosen["columns"])
        axes = 3 if chosen["covariates"] else 2
        x, phases = side * rng.random((*rows, axes)), rng.random((*batch, 1, 2))

        def field(points):
            u, v, *covariates = np.moveaxis(points[..., None] / side, -2, 0)
            values = (
                2 + np.sin(2 * np.pi * (u + phases)) * np.cos(2 * v) / 2 + 1 / (1 + 9 * (v - phases) ** 2)
            )
            values = values + sum(covariates) / 2
            if chosen.get("faults"):
                values = values + 0.6 * (u > 0.3 + 0.3 * v) * (1 - np.abs(v - 0.5))
            return values if columns else values[..., 0]

        if chosen["sites"] == "lines":
            x[..., 1] = side * (rng.integers(3, size=rows) + 0.25 + 0.1 * x[..., 0] / side) / 2.6
        if chosen["rows"] == "repeated":
            x[..., 7, :] = x[..., 3, :]
        y = field(x) + 0.03 * bool(chosen["smoothing"]) * rng.standard_normal((*rows, *columns))
        y = y.clip(*LIMITS) if chosen["limits"] else y
        y[(0,) * len(batch)][5] *= 0.2 if chosen["robust"] else 1
        y[(0,) * len(batch)][9] += np.nan if chosen["rows"] == "missing" else 0
        if chosen["columns"] == "coupled":
            y[..., 12:20, 0] = np.nan
        slopes = central_differences(field, x)
        slopes[(*[slice(None)] * len(batch), slice(8, None))] = np.nan
        meanings = {
            "covariates": {True: [2]},
            "smoothing": {"given": 0.01, "each": rng.uniform(0.005, 0.02, rows), "auto": "auto"},
            "scales": {"given": np.array([1.0, 1.4, 1.0])[:axes], "auto": "auto"},
            "rotation": {"given": 30.0, "auto": "auto"},
            "periods": {True: [side, None, None][:axes]},
            "weights": {True: rng.uniform(0.5, 2, rows)},
            "limits": {True: LIMITS},
            "gradients": {True: slopes},
            "search": SEARCHES,
            "faults": {True: [side * np.array([[0.27, -0.1], [0.63, 1.1]])]},
        }
        arguments = {"x": x, "y": y, "device": "cpu", "separate": chosen["columns"] == "separate"}
        arguments |= {"coupled": chosen["columns"] == "coupled"}
        arguments |= {"centers": 0.5} if method == "centers" else {"method": method}
        arguments |= {"nan_policy": "omit"} if chosen["rows"] == "missing" else {}
        arguments |= {"epsilon": 6.0} if chosen["kernel"] in ("matern_c4", "cubic") else {}
        for name in chosen.keys() - {"method", "batch", "columns", "sites", "rows"}:
            if chosen[name] is not None:
                arguments[name] = meanings[name][chosen[name]] if name in meanings else chosen[name]
        return cls(chosen, seed, arguments, side * rng.uniform(0.1, 0.9, (6, axes)), field)

    def __str__(self):
        changed = (f"{name}={value}" for name, value in self.chosen.items() if value != PLAIN.get(name))
        return self.name or " ".join([f"{self.seed[0]}.{self.seed[1]}", *changed])

    def fit(self):
        return rt.fit(**self.arguments)

    def changed(self, **changes):
        """Each is a function of the argument of that name, and applies where that is given as numbers."""
        given = {name for name, value in self.arguments.items() if not isinstance(value, str)}
        new = {name: change(self.arguments[name]) for name, change in changes.items() if name in given}
        return replace(self, arguments=self.arguments | new)

    def indexed(self, index):
        return self.changed(**dict.fromkeys(PER_ROW, lambda value: value[index] if np.ndim(value) else value))
