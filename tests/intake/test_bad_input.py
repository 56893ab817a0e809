import numpy as np
import pandas as pd
import pytest
import torch

import rbf_torch as rt
from rbf_torch.solvers import batched
from rbf_torch.support import memory

X = np.random.default_rng(0).random((20, 2))
Y = X[:, 0] ** 2


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (X.T, Y, {}, r"\(2, 20\).*\(20,\).*transposed"),
        (X, Y[:-1], {}, r"\(20, 2\).*\(19,\)"),
        (X[:0], Y[:0], {}, "nothing to fit"),
        ([], [], {}, "nothing to fit"),
        (3.0, 1.0, {}, "must be"),
        (None, Y, {}, "None"),
        (X.astype(str), Y, {}, "x must hold numbers"),
        (pd.DataFrame({"a": X[:, 0], "site": "north"}), Y, {}, "'site' of x"),
        (X, pd.date_range("2020", periods=20), {}, "y must hold numbers"),
        ([[1, 2], [3]], [1, 2], {}, "differ in length"),
        (X, Y * 1j, {}, "complex"),
        (X, torch.tensor(Y * 1j), {}, "complex"),
        (X, Y * np.nan, {"nan_policy": "omit"}, "nothing to fit"),
        (X, Y, {"kernel": "gausian"}, "Did you mean 'gaussian'"),
        (X, Y, {"kernel": rt.Kernel("pole", lambda r: 1 / r)}, "finite"),
        (X, Y, {"kernel": rt.Kernel("gaussian", torch.cos)}, "built-in"),
        (X, Y, {"epsilon": 2.0}, "depends on the kernel"),
        (X, Y, {"kernel": "gaussian", "epsilon": 0}, "above 0"),
        (X, Y, {"kernel": "gaussian", "epsilon": [1, 2]}, "shape"),
        (X, Y, {"smoothing": -1}, "at least 0"),
        (X, Y, {"smoothing": np.full(20, np.nan)}, "finite"),
        (X, Y, {"smoothing": "Auto"}, "'auto'"),
        (X, Y, {"scales": [1, 2, 3]}, "one length per axis"),
        (X, Y, {"degree": 1.5}, "integer"),
        (X, Y, {"degree": 6}, "28 terms"),
        (X, Y, {"centers": 21}, "21 centres for the 20 points"),
        (X, Y, {"centers": 5.0}, "fraction"),
        (X, Y, {"centers": np.ones((4, 3))}, r"centers has shape \(4, 3\)"),
        (X, Y, {"centers": 5, "method": "patches"}, "either"),
        (np.tile(X, 3), Y, {"method": "patches"}, "1 to 4 dimensions"),
        (X * 200, Y, {"metric": "lonlat"}, "latitude"),
        (X[:, 0], Y, {"metric": "lonlat"}, "two columns"),
        (X, Y, {"score": "loo"}, "loo_"),
        (X, Y, {"kernel": "cubic", "degree": -1, "score": "likelihood"}, "no likelihood"),
        (X, Y, {"search": "bayes"}, "BayesSearch"),
        (X, Y, {"device": "cuda:99"}, "device='cpu'"),
        (X, Y, {"seed": -1}, "seed"),
        (X, Y, {"client": "local"}, "Client"),
    ],
)
def test_refused_before_any_work(x, y, options, message, monkeypatch):
    monkeypatch.setattr(batched, "factorise", None)
    with pytest.raises(rt.InputError, match=message):
        rt.fit(x, y, **options)


@pytest.mark.parametrize("query", [np.ones((4, 3)), np.ones(2), np.ones((3, 4, 3)), 1.0])
def test_a_query_of_the_wrong_shape(query):
    with pytest.raises(rt.InputError, match=r"calls for \(q, 2\)"):
        rt.fit(X, Y, kernel="cubic")(query)


@pytest.mark.parametrize(
    ("epsilons", "options", "message"),
    [
        ([1, -1], {}, "above 0"),
        (2.0, {}, "list"),
        ([1], {"smoothing": "auto"}, "alone"),
        ([1], {"degre": 1}, "'degree'"),
    ],
)
def test_bad_sweeps(epsilons, options, message):
    with pytest.raises(rt.InputError, match=message):
        rt.sweep(X, Y, epsilons, kernel="gaussian", **options)


def test_a_dense_fit_beyond_memory_is_refused(rng, monkeypatch):
    monkeypatch.setattr("rbf_torch.ops.runtime.memory.free_memory", lambda: 16 * 10**9)
    x = rng.random((225_000, 2))
    with pytest.raises(rt.InputError, match=r"41\d\.\d GB.*16\.0 GB.*patches.*centers"):
        rt.fit(x, x[:, 0], method="dense")


@pytest.mark.skipif(not memory.Path("/proc/self/cgroup").exists(), reason="control groups are Linux's")
@pytest.mark.parametrize(
    "files",
    [
        {"memory.max": "3000", "memory.stat": "anon 1000\nfile 1500\n"},
        {"memory/memory.limit_in_bytes": "3000", "memory/memory.stat": "total_rss 1000\n"},
    ],
)
def test_a_containers_limit_counts(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.free_memory() == 2000
