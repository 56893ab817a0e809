"""What a release saved or pickled opens whole and predicts the same. The fixtures never change."""

import io
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from reference import smooth
from safetensors.torch import load_file

import rbf_torch as rt
from rbf_torch.sklearn import RBFRegressor

RELEASED = Path(__file__).parent / "released"
FIXTURES = sorted(path for path in RELEASED.glob("*/*") if path.suffix != ".json")


def assert_as_released(model, path):
    everything = json.loads(path.with_name("expected.json").read_text())
    expected, queries = everything[path.stem], np.array(everything["queries"])
    for ask in ("forward", "gradient"):
        assert_allclose(getattr(model, ask)(queries), expected[ask], rtol=1e-7, atol=1e-9)
    # Error bars are worked out from the stored data, by today's rule.
    assert (np.abs(np.log10(model.std(queries) / expected["std"])) < 1.5).all()
    report = model.report
    assert_allclose(report.cv_rmse, expected["cv_rmse"], rtol=1e-6)
    columns = model.columns and list(model.columns)
    kernel = model.kernel if isinstance(model.kernel, str) else list(model.kernel)
    assert [report.method, kernel, len(report.trials), columns] == expected["facts"]
    assert repr(model.kernel) in repr(model)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_opens_and_survives_being_stored_again(path, tmp_path):
    if path.suffix == ".joblib":
        regressor = joblib.load(path)
        model = regressor.model_
        assert regressor.get_params()["search"] == rt.BayesSearch(steps=4)
        assert_array_equal(regressor.predict([[0.3, 0.4]]), model([[0.3, 0.4]]))
    else:
        model = rt.load(path) if path.suffix == ".rbf" else pickle.loads(path.read_bytes())
    assert_as_released(model, path)
    assert_as_released(pickle.loads(pickle.dumps(model)), path)
    model.save(tmp_path / "again")
    assert_as_released(rt.load(tmp_path / "again"), path)


def test_an_old_pickle_opens_before_the_package_is_imported():
    path = RELEASED / "188df34" / "patches.pickle"
    program = f"import pickle; print(pickle.load(open({str(path)!r}, 'rb')).kernel)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "matern_c0"


def test_a_pickle_names_nothing_private(rng, route):
    x = rng.random((110, 2))
    kernel = rt.Kernel("sinc", torch.sinc)
    regressor = RBFRegressor(kernel, smoothing=0.1, scales=None, search=rt.GridSearch(count=3), **route)
    pickled = pickle.dumps(regressor.fit(x, smooth(x)))
    names = {text for _, text, _ in pickletools.genops(pickled) if str(text).startswith("rbf_torch")}
    assert names == {"rbf_torch", "rbf_torch.sklearn"}
    assert_array_equal(pickle.loads(pickled).predict(x / 2), regressor.predict(x / 2))


def test_torch_save_keeps_a_users_own_attributes(rng):
    x = rng.random((20, 2))
    model, stream = rt.fit(x, smooth(x), kernel="cubic").eval(), io.BytesIO()
    model.survey, model.head = "north field", torch.nn.Linear(1, 1)
    torch.save(model, stream)
    stream.seek(0)
    copied = torch.load(stream, map_location="cpu", weights_only=False)
    assert (copied.survey, copied.training) == ("north field", False)
    assert list(copied.state_dict()) == list(model.state_dict())
    assert_array_equal(copied(x / 2), model(x / 2))


def test_a_state_dict_may_lack_the_rows_sources_and_hold_a_factor_on_the_error_bars(rng):
    x = rng.random((20, 2))[[0, *range(20)]]
    source, target = (rt.fit(x, factor * smooth(x), kernel="cubic") for factor in (2, 1))
    state = {name: value for name, value in source.state_dict().items() if not name.startswith("_frame.")}
    target.load_state_dict(state | {"_surfaces.0.measured": torch.ones(1)})
    assert_array_equal(target(x / 2), source(x / 2))


@pytest.mark.parametrize(
    "path",
    [path for path in FIXTURES if path.suffix == ".rbf"],
    ids=lambda path: f"{path.parent.name}-{path.name}",
)
def test_a_state_dict_with_the_names_of_a_release_loads(path):
    """A release named the tensors of its state dicts as it did those of its files."""
    model, stored = rt.load(path, "cpu"), load_file(path)
    state = {
        f"_surfaces.{name}" if name[0].isdigit() else f"_{name}": value
        for name, value in stored.items()
        if not name.startswith("report.")
    }
    for value in model.buffers():
        value.zero_()
    model.load_state_dict(state)
    assert_as_released(model, path)
