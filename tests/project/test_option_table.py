"""The manual's table of the options that combine, held to what `fit` and a model do."""

import re
from pathlib import Path

import numpy as np
import pytest

import rbf_torch as rt

X = np.random.default_rng(0).random((40, 4))
Y = 2 + np.c_[np.sin(3 * X[:, 0]) + X[:, 1] + X[:, 2], np.cos(2 * X[:, 1])] + (X[:, :1] > 0.5)
OPTIONS = {
    'smoothing="auto"': {"smoothing": "auto"},
    'scales="auto"': {"scales": "auto"},
    'rotation="auto"': {"rotation": "auto"},
    'metric="lonlat"': {"metric": "lonlat"},
    "periods": {"periods": [None, None, 2.0, None]},
    "weights": {"weights": 1 + X[:, 0]},
    "robust": {"robust": True},
    "limits": {"limits": (0, None)},
    "transform": {"transform": "log"},
    "covariates": {"covariates": [3]},
    "gradients": {"gradients": np.where(X[:, None, :1] < 0.2, np.ones((40, 2, 4)), np.nan)},
    "faults": {"faults": [np.array([[0.5, -1], [0.5, 2]])]},
    "separate": {"separate": True},
    "shared": {"shared": True},
    "coupled": {"coupled": True},
    "centers": {"centers": 15},
    'method="patches"': {"method": "patches"},
    'method="neighbors"': {"method": "neighbors"},
    'method="iterative"': {"method": "iterative"},
}
CALLS = {
    "refit": lambda model: model.refit(Y + 1),
    "update": lambda model: model.update(near(model), Y[:2]),
    "operator": lambda model: model.operator(near(model)),
}


def fit(*names):
    options = {"kernel": "matern_c2", "smoothing": 0.01, "epsilon": 2.0}
    for name in names:
        options |= OPTIONS[name]
    if "shared" in names:
        options["separate"] = True
    y = np.where(X[:, :1] > [0.7, 2], np.nan, Y) if "coupled" in names else Y
    axes = 3 + ("covariates" in names)
    if "periods" in options:
        options["periods"] = options["periods"][:axes]
    if "gradients" in options:
        options["gradients"] = options["gradients"][..., :axes]
    return rt.fit(X[:, :axes], y, **options)


def near(model):
    return model.points[:2] + 0.01


def stated():
    """For each row's option, the options and the calls that it does not go with."""
    page = (Path(__file__).parents[2] / "docs" / "options.md").read_text(encoding="utf-8")
    rows = page.partition("## Which options combine")[2].partition("\n## ")[0].splitlines()
    cells = [
        [re.findall("`(.+?)`", cell) for cell in row.split("|")[1:-1]] for row in rows if row[:3] == "| `"
    ]
    return {name: {*options, *calls} for names, options, calls in cells for name in names}


def is_refused(action):
    try:
        action()
    except rt.InputError:
        return True
    return False


def test_each_option_has_a_row():
    assert set(stated()) == set(OPTIONS)


@pytest.mark.filterwarnings("ignore::rbf_torch.FitWarning")
@pytest.mark.parametrize("name", OPTIONS)
def test_an_option_is_refused_with_just_what_its_row_says(name):
    others = [other for other in OPTIONS if other.partition("=")[0] != name.partition("=")[0]]
    model = fit(name)
    refused = {other for other in others if is_refused(lambda other=other: repr(fit(name, other)))}
    refused |= {call for call, action in CALLS.items() if is_refused(lambda action=action: action(model))}
    assert refused == stated()[name]
