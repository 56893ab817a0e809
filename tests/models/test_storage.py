import copy
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from reference import smooth
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import rbf_torch as rt
from rbf_torch.ops import KERNELS

RELEASED = Path(__file__).parent / "model_files"
FIGURES = ("method", "cv_rmse", "cv_max_error", "residual", "jitter", "stop_reason", "seconds", "trials")


@pytest.fixture
def path(tmp_path, rng):
    x = rng.random((30, 2))
    rt.fit(x, smooth(x), kernel="cubic").save(tmp_path / "model.rbf")
    return tmp_path / "model.rbf"


def assert_same(copied, model, queries):
    for name in ("__call__", "gradient", "std"):
        assert_array_equal(getattr(copied, name)(queries), getattr(model, name)(queries))
    for name in FIGURES:
        assert repr(getattr(copied.report, name)) == repr(getattr(model.report, name))
    assert (repr(copied), copied.columns, copied.outputs) == (repr(model), model.columns, model.outputs)


@pytest.mark.parametrize("kind", ["frame", "batch", "lonlat"])
def test_a_loaded_model_is_the_saved_one(kind, rng, route, device, tmp_path):
    x = rng.random((2, 110, 2))
    y = smooth(x)
    arguments, options = {
        "frame": (
            (pd.DataFrame(x[0], columns=["öst", "nord"]), pd.Series(y[0], name="z")),
            {"scales": "auto"},
        ),
        "batch": ((x, np.stack([y, y**2], -1)), {"smoothing": x[..., 0] / 100}),
        "lonlat": ((x[0], y[0]), {"metric": "lonlat"}),
    }[kind]
    model = rt.fit(*arguments, kernel="matern_c2", **options, **route)
    model.save(tmp_path / "model")
    assert_same(rt.load(tmp_path / "model", device), model, x[1])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_copies_predict_the_same(duplicate, rng, route):
    x = rng.random((110, 2))
    model = rt.fit(x, torch.tensor(smooth(x), requires_grad=True), kernel="matern_c2", **route)
    model(x)
    assert_same(duplicate(model), model, x / 2)


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize("change", ["more layers", "no blend", "another kernel"])
def test_a_state_with_other_layers_is_refused_whole(change, strict):
    source, target = (rt.load(RELEASED.with_name("released") / "format_3" / "blended.rbf") for _ in range(2))
    blend, queries = source._parts[0], target.points[:5] * 0.9
    for value in source.buffers():
        value *= 2 if value.is_floating_point() else 1
    if change == "more layers":
        blend.safe.terms[0].fits.append(blend.smooth)
    elif change == "no blend":
        source._surfaces[0] = blend.safe
    else:
        blend.smooth.kernel = KERNELS["quintic"]
    before = target(queries)
    with pytest.raises(RuntimeError, match=r"model\.save"):
        target.load_state_dict(source.state_dict(), strict)
    assert_array_equal(target(queries), before)


def test_a_model_keeps_nothing_n_by_n(rng, route):
    x = rng.random((1200, 2))
    model = rt.fit(x, smooth(x), kernel="matern_c0", epsilon=2.0, **route)
    model.std(x[:2])
    assert len(pickle.dumps(model)) < 150 * len(x)


@pytest.mark.parametrize("name", ["dense", "least_squares", "patches"])
def test_version_1_files_open_whole(name):
    expected = json.loads((RELEASED / "v1.json").read_text())[name]
    model, queries = rt.load(RELEASED / f"v1_{name}.rbf"), np.array(expected["queries"])
    for ask in ("forward", "gradient"):
        assert_allclose(getattr(model, ask)(queries), expected[ask], rtol=1e-6, atol=1e-9)
    assert (np.abs(model(queries) - smooth(queries)) < 3 * model.std(queries)).all()
    assert_allclose(model(queries), smooth(queries), atol=0.1)
    report = model.report
    assert [report.method, report.cv_rmse, len(report.trials), list(model.columns)] == expected["facts"]


def test_cut_damaged_and_foreign_files_are_refused(path, tmp_path):
    whole = path.read_bytes()
    save_file({"weight": torch.ones(3)}, tmp_path / "other")
    flipped = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in range(0, len(whole), 37)]
    for content in [
        b"",
        b"x,y\n1,2\n",
        pickle.dumps([1]),
        (tmp_path / "other").read_bytes(),
        whole[:99],
        whole[:-1],
        *flipped,
    ]:
        path.write_bytes(content)
        with pytest.raises(rt.InputError, match=path.name):
            rt.load(path)
    for missing in (tmp_path, tmp_path / "none"):
        with pytest.raises(rt.InputError, match="no model file"):
            rt.load(missing)


def test_a_newer_file_asks_for_an_upgrade(path, tmp_path):
    with safe_open(path, "pt") as file:
        save_file(load_file(path), tmp_path / "newer", file.metadata() | {"version": "99"})
    with pytest.raises(rt.InputError, match="Upgrade"):
        rt.load(tmp_path / "newer")


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    model, before = rt.load(path), path.read_bytes()

    def disk_full(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        model.save(path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


def test_a_users_kernel_cannot_be_saved(tmp_path):
    model = rt.fit([0, 1], [1, 2], kernel=rt.Kernel("mine", lambda r: torch.exp(-r)))
    with pytest.raises(rt.InputError, match="pickle"):
        model.save(tmp_path / "model")


def test_predicting_imports_no_search_and_no_trees(path):
    program = f"import sys, rbf_torch; rbf_torch.load({str(path)!r})([[0, 0]]); print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "torch" in modules
    assert not {"botorch", "scipy.spatial", "pandas"} & set(modules)
