"""Each misuse gets an error that names its cause."""

import numpy as np
import pandas as pd
import pytest
import torch

import rbf_torch as rt

X = np.random.default_rng(0).random((20, 2))
Y, CUBE, SLOPES = X[:, 0] ** 2, np.c_[X, X[::-1, 0]], np.ones((20, 2))
HALF_KNOWN = np.stack([SLOPES, SLOPES * np.nan], 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": pd.DataFrame(X, columns=["a", "a"])}, "repeated column names"),
        ({"x": [torch.zeros(2), torch.zeros(3)]}, "unequal shapes"),
        ({"x": torch.tensor(X).to_sparse()}, "to_dense"),
        ({"x": [0, 1], "y": [1, 10**400]}, "too large for float64"),
        ({"device": "meta"}, "'cpu' or 'cuda'"),
        ({"progress": "yes"}, "True, False or None"),
        ({"centers": True}, "a count, a fraction or coordinates"),
        ({"centers": 0}, "at least 1"),
        ({"centers": [[0, np.nan]]}, "no NaN"),
        ({"limits": 3}, "lower, upper"),
        ({"periods": [[1, 2], 3]}, "finite number above 0"),
        ({"x": CUBE, "rotation": 30}, "An angle turns two"),
        ({"rotation": [1, 2, 3]}, r"shape \(3,\)"),
        ({"kernel": "gaussian", "epsilon": None}, "must hold numbers"),
        ({"metric": "lonlat", "scales": 2}, "same in every direction"),
        ({"x": CUBE, "metric": "lonlat", "scales": [1, 2, 3]}, "share one scale"),
        ({"gradients": SLOPES * np.inf}, "has infinity"),
        ({"y": X, "gradients": HALF_KNOWN}, "some columns of y"),
        ({"gradients": SLOPES, "score": "holdout_rms"}, "hold-out score"),
        ({"gradients": SLOPES, "kernel": "cubic", "degree": 0}, "needs degree=1"),
        ({"kernel": rt.Kernel("mine", lambda r: r.nonsense)}, "raised AttributeError"),
    ],
)
def test_fit(options, message):
    with pytest.raises(rt.InputError, match=message):
        rt.fit(**{"x": X, "y": Y} | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rt.fit_many(3), "list of"),
        (lambda: rt.fit_many([(X, Y)], weights=[Y, Y]), "each of the 1 data sets"),
        (lambda: rt.fit_many([(X, Y)], kernel="gaussian", epsilon=[1, 2]), "one number, or 1"),
        (lambda: rt.sweep(X, Y, [1], kernel="gaussian", method="patches"), "one matrix"),
        (lambda: rt.sweep(CUBE, Y, [1], kernel="gaussian", metric="lonlat"), "Give scales"),
        (lambda: rt.Kernel("mine", 3), "a name and a function"),
        (lambda: rt.Kernel("mine", torch.exp, min_degree=-2), "at least -1"),
        (lambda: rt.LocalSearch(tolerance=0), "positive number"),
        (lambda: rt.GridSearch(bounds=3), "two values"),
        (lambda: rt.fit(X, Y, kernel="cubic").save("no/such/folder.rbf"), "folder that exists"),
    ],
)
def test_other_calls(call, message):
    with pytest.raises(rt.InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "patches"}, "A patch fit of 2,000,000 points"),
        ({"method": "neighbors"}, "from their neighbours"),
        ({"method": "iterative"}, "An iterative fit"),
        ({"centers": 2000}, "on 2,000 centres"),
    ],
)
def test_each_route_says_what_memory_it_lacks(options, message, rng, monkeypatch):
    monkeypatch.setattr("rbf_torch.ops.runtime.memory.free_memory", lambda: 10**8)
    x = rng.random((2_000_000, 2))
    with pytest.raises(rt.InputError, match=f"{message}.* 0.1 GB free"):
        rt.fit(x, x[:, 0], **options)


def test_too_many_dimensions_are_refused_unless_the_cost_is_linear_in_them(rng):
    x, y = rng.random((3, 15_001)), [0.0, 1.0, 3.0]
    for options in ({}, {"kernel": "cubic"}, {"kernel": "gaussian", "scales": "auto"}):
        with pytest.raises(rt.InputError, match="limit is 15,000"):
            rt.fit(x, y, **options)
    assert rt.fit(x, y, kernel="gaussian", epsilon=0.02)(x) == pytest.approx(y, abs=1e-9)
