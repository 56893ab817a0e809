"""The public interface on a GPU, emulated or real, against the CPU. A new route or option is one row."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from click.testing import CliRunner
from numpy.testing import assert_allclose
from reference import smooth

import rbf_torch as rt
from rbf_torch.botorch import RBFModel
from rbf_torch.cli import check, main
from rbf_torch.datasets import franke
from rbf_torch.ops import Expansion, take_rows
from rbf_torch.sklearn import RBFRegressor

COUNT = 100
RNG = np.random.default_rng(1)
X, QUERIES = RNG.random((COUNT, 2)), RNG.uniform(-0.1, 1.1, (23, 2))
Y = smooth(X)
NOISY = Y + 0.03 * RNG.standard_normal(COUNT)
MESSY = np.stack([np.r_[X[:-1], X[:1]], np.where(np.arange(COUNT)[:, None] % 9, X, np.nan)])
LINES = np.c_[np.tile(np.linspace(0, 1, 50), 3), np.repeat([0.0, 0.5, 1.0], 50) + RNG.normal(0, 0.002, 150)]
GIVEN = {"kernel": "matern_c2", "epsilon": 8.0}


def cauchy(r):
    return 1 / (1 + r**2)


ROUTES = {
    "dense": {"method": "dense"},
    "least_squares": {"centers": 20},
    "patches": {"method": "patches"},
    "neighbors": {"method": "neighbors"},
}
# Arguments of `fit`, over X and Y.
OPTIONS = {
    "defaults": {"y": franke(X)},
    "given": GIVEN,
    "noise_and_scales": {"y": NOISY, "kernel": "matern_c2", "smoothing": "auto", "scales": "auto"},
    "noise_per_point": GIVEN | {"smoothing": np.linspace(0.01, 0.1, COUNT)},
    "lonlat": {"kernel": "matern_c0", "metric": "lonlat", "score": "holdout_rms"},
    "ragged_batch": {"x": MESSY, "y": smooth(MESSY), "kernel": "matern_c2", "nan_policy": "omit"},
    "many_outputs": GIVEN | {"y": np.sin(X @ RNG.random((2, 5)))},
    "one_axis": {"x": X[:, :1], "y": np.sin(X[:, 0]), "kernel": "linear"},
    "spline": {"kernel": "thin_plate_spline"},
    "no_tail": {"kernel": "multiquadric", "epsilon": 8.0, "degree": -1},
    "custom_kernel": {"kernel": rt.Kernel("cauchy", cauchy), "epsilon": 8.0},
    "survey_lines": {"x": LINES, "y": np.abs(LINES.sum(1) - 0.8)},
    "turned": {"y": NOISY, "kernel": "matern_c2", "smoothing": "auto", "rotation": "auto"},
    "weights_and_log": GIVEN
    | {"y": np.exp(Y), "smoothing": 0.01, "weights": np.arange(COUNT), "transform": "log"},
    "separate": {"y": np.c_[Y, X[:, 0] ** 2], "kernel": "matern_c0", "separate": True, "limits": (-5, None)},
    "robust": GIVEN | {"y": NOISY + 9 * (np.arange(COUNT) == 7), "smoothing": 0.01, "robust": True},
    "cluster": {"x": np.r_[X[:14], 0.4 + 0.15 * X[14:44]], "y": franke(np.r_[X[:14], 0.4 + 0.15 * X[14:44]])},
    "faults": {
        "y": Y + (X[:, 0] > 0.5),
        "faults": [[[0.5, -1], [0.5, 0.4], [0.5, 2]]],
        "kernel": "matern_c0",
    },
    "periodic": GIVEN | {"periods": [None, 1.5]},
    "grid_search": {"kernel": "matern_c0", "score": "loo_max", "search": rt.GridSearch(count=5)},
}
every_route = pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)


def assert_same(found, expected, tolerance=1e-6):
    for mine, theirs in zip(found, expected, strict=True):
        mine, theirs = (v.numpy(force=True) if torch.is_tensor(v) else np.asarray(v) for v in (mine, theirs))
        assert_allclose(mine, theirs, rtol=0, atol=tolerance * max(np.nanmax(np.abs(theirs)), 1e-3))


def readings(model):
    queries = QUERIES[:, : model.points.shape[-1]]
    figures = model.report.cv_rmse, model.report.expected_rmse
    return [model(queries), model.gradient(queries), model.std(queries), *figures]


@pytest.mark.parametrize("method", ["dense", "patches"])
def test_slopes_as_data_agree_with_the_cpu(gpu, method):
    options = GIVEN | {"gradients": np.where(X > 0.5, X, np.nan), "method": method}
    expected = readings(rt.fit(X, Y, **options, device="cpu"))
    with gpu():
        assert_same(readings(rt.fit(X, Y, **options, device="cuda")), expected)


@pytest.mark.parametrize(
    "name", ["noise_and_scales", "noise_per_point", "weights_and_log", "many_outputs", "custom_kernel"]
)
@pytest.mark.filterwarnings("ignore::rbf_torch.FitWarning")
def test_conjugate_gradients_agree_with_the_cpu_whatever_tf32_says(gpu, request, name):
    options = {"x": X, "y": Y, "smoothing": 0.01, "method": "iterative"} | OPTIONS[name]
    expected = readings(rt.fit(**options, device="cpu"))
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("high")
    with gpu():
        model = rt.fit(**options, device="cuda")
        assert model.report.method == "iterative" and "float32" in model.report.stop_reason
        assert_same(readings(model.refit(options["y"])), expected, 1e-5 if "epsilon" in options else 1e-2)


def test_neighbours_in_many_dimensions_agree_with_the_cpu(gpu, rng):
    x, queries = rng.random((2, 400, 6))

    def answers(device):
        model = rt.fit(x, smooth(x), **GIVEN, method="neighbors", device=device)
        return model(queries[:20]), model.std(queries[:20]), model.report.cv_rmse

    expected = answers("cpu")
    with gpu():
        assert_same(answers("cuda"), expected)


def test_many_short_rows_are_taken_as_numpy_takes_them(gpu, rng):
    values, index = rng.random((50, 2, 2)), rng.integers(50, size=(2**16, 3), dtype=np.int32)
    with gpu():
        assert_same(
            [take_rows(*(torch.tensor(a, device="cuda") for a in (values, index)))], [values[index]], 0
        )


@every_route
def test_refits_agree_with_the_cpu(gpu, route):
    def refitted(device):
        model = rt.fit(MESSY[1], Y, nan_policy="omit", **GIVEN, **route, device=device).refit(NOISY)
        return [*readings(model), model.report.residuals]

    expected = refitted("cpu")
    with gpu():
        assert_same(refitted("cuda"), expected)


@every_route
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.filterwarnings("ignore::rbf_torch.FitWarning")
def test_fits_agree_with_the_cpu(gpu, route, options, request):
    if request.node.callspec.id == "real-cluster-neighbors":
        reason = "This cv_rmse comes from a flat layer. Rounding moves it by 1%, and a GPU's jitter by 1.5%."
        request.applymarker(pytest.mark.xfail(reason=reason, strict=False))
    options = {"x": X, "y": Y} | options | route
    expected = readings(rt.fit(**options, device="cpu"))
    with gpu():
        model = rt.fit(**options, device="cuda")
        assert all(buffer.is_cuda for buffer in model.buffers())
        # Rounding moves a tuned ε a little, and flat kernels magnify it.
        assert_same(readings(model), expected, 1e-6 if "epsilon" in options else 1e-2)


@every_route
@pytest.mark.filterwarnings("ignore::rbf_torch.FitWarning")
def test_the_flattest_fits_differ_by_less_than_their_error_bars(gpu, route):
    """On so smooth a field the errors are those of rounding, which each device does in its own way."""
    on_cpu = rt.fit(X, Y, **route, device="cpu")
    expected, std = on_cpu(QUERIES), on_cpu.std(QUERIES)
    with gpu():
        model = rt.fit(X, Y, **route, device="cuda")
        assert (np.abs(model(QUERIES) - expected) < 2 * std).all()
        # A batch on a GPU has twice the jitter, and so up to twice the variance.
        assert 0.8 < np.linalg.norm(model.std(QUERIES)) / np.linalg.norm(std) < 1.25 * 2**0.5


@every_route
@pytest.mark.parametrize("name", ["given", "ragged_batch"])
@pytest.mark.filterwarnings("ignore::rbf_torch.FitWarning")
def test_surrogates_agree_with_the_cpu(gpu, route, name):
    def answers(device):
        model = rt.fit(**{"x": X, "y": Y} | OPTIONS[name] | GIVEN | route, device=device)
        for added in (QUERIES[5:8], np.r_[QUERIES[8:9], X[1:2]]):
            model = model.update(added, np.broadcast_to(smooth(added), (*model.batch_shape, len(added))))
        points = torch.tensor(QUERIES[:5], device=device, requires_grad=True)
        covariance, posterior = (
            model.covariance(points),
            RBFModel(rt.fit(X, Y, **GIVEN, device=device)).posterior(points[:, None]),
        )
        slopes = [torch.autograd.grad(own.sum(), points)[0] for own in (covariance, posterior.variance)]
        return [model(points), 1e3 * covariance, model.sample(points, 3), *slopes]

    expected = answers("cpu")
    with gpu():
        found = answers("cuda")
        assert all(answer.is_cuda for answer in found)
        assert_same(found, expected, 1e-5)


@every_route
def test_the_reference_agrees_too(gpu, route, monkeypatch):
    expected = readings(rt.fit(X, Y, **GIVEN, **route, device="cpu"))
    monkeypatch.setenv("RBF_TORCH_BACKEND", "reference")
    with gpu():
        assert_same(readings(rt.fit(X, Y, **GIVEN, **route, device="cuda")), expected)


@every_route
@pytest.mark.parametrize("options", [{"degree": 0}, {"degree": 1, "metric": "lonlat"}], ids=str)
@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.filterwarnings("ignore:This gradient in the sites or the scales holds")
def test_autograd(gpu, route, options, count):
    def derivatives(device):
        inputs = [
            torch.tensor(v, device=device, requires_grad=True) for v in (30 * X, Y, 0.4, QUERIES[:count])
        ]
        x, y, epsilon, queries = inputs
        model = rt.fit(x, y, kernel="matern_c4", epsilon=epsilon, smoothing=0.01, **options, **route)
        (slopes,) = torch.autograd.grad(model(queries).sum(), queries, create_graph=True)
        return torch.autograd.grad(slopes.square().sum() + model.gradient(queries).sum(), inputs)

    expected = derivatives("cpu")
    with gpu():
        found = derivatives("cuda")
        assert all(derivative.is_cuda for derivative in found)
        assert_same(found, expected)


@every_route
def test_models_move_and_are_stored(gpu, route, tmp_path):
    expected = rt.fit(X, Y, **GIVEN, **route, device="cpu")
    values = expected(QUERIES)
    with gpu():
        model = rt.fit(torch.tensor(X, device="cuda"), torch.tensor(Y, device="cuda"), **GIVEN, **route)
        model.save(tmp_path / "model")
        loaded, there = rt.load(tmp_path / "model"), torch.tensor(QUERIES, device="cuda")
        assert loaded.points.is_cuda and model(there).is_cuda and model(there.cpu()).is_cpu
        assert repr(model) == repr(expected)
        copies = loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model)), expected.to("cuda")
        assert_same([own(there) for own in copies], [values] * 4)
        assert_same([model.to("cpu")(there)], [values])
        assert model.points.is_cpu


@every_route
def test_fit_many_and_the_regressor(gpu, route):
    def answers(device):
        sets = [
            (torch.tensor(X[:n], device=device), torch.tensor(Y[:n], device=device)) for n in (50, 55, 100)
        ]
        models = rt.fit_many(sets, **GIVEN, **route)
        assert {model.points.device.type for model in models} == {device}
        regressor = RBFRegressor(**GIVEN, **route, device=device).fit(X, Y)
        return [*(model(QUERIES) for model in models), regressor.predict(QUERIES)]

    expected = answers("cpu")
    with gpu():
        assert_same(answers("cuda"), expected)


def test_sweeps_test_functions_and_plots(gpu):
    pytest.importorskip("matplotlib")
    functions = rt.datasets.franke, rt.datasets.f1, rt.datasets.f2

    def answers(device):
        x = torch.tensor(X, device=device)
        scores = rt.sweep(x, Y, [4.0, 8.0], kernel="matern_c2")
        assert scores.device.type == device
        return [scores, *(function(x.requires_grad_()) for function in functions)]

    expected = answers("cpu")
    with gpu():
        assert_same(answers("cuda"), expected)
        model = rt.fit(X[:30], Y[:30], kernel="matern_c2", device="cuda")
        assert all(getattr(rt.plot, name)(model) is not None for name in rt.plot.__all__)


def run(*arguments):
    result = CliRunner().invoke(main, [str(argument) for argument in arguments])
    assert result.exit_code == 0, result.output
    return result.stdout


def test_the_command_line(programs, gpu, tmp_path):
    table, model = tmp_path / "data.csv", tmp_path / "model.rbf"
    pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "z": Y}).to_csv(table, index=False)

    def answers(device):
        run("fit", table, "--value=z", "--kernel=matern_c2", "--epsilon=8", "-o", model, "--device", device)
        run("predict", model, table, "--std", "--gradient", "-o", tmp_path / "p.csv", "--device", device)
        run("grid", model, "--shape=9x9", "-o", tmp_path / "g.csv", "--device", device)
        return [pd.read_csv(tmp_path / name).to_numpy() for name in ("p.csv", "g.csv")]

    expected = answers("cpu")
    with gpu():
        assert_same(answers("cuda"), expected)
        demo = json.loads(run("demo", "--device=cuda", "--json"))
    assert demo["path"] == "fused Triton programs on cuda:0"
    assert demo["test_rmse"] < 1.5  # metres, of heights that span 100


def test_check_covers_each_case_on_each_device(programs, gpu):
    with gpu():
        report = json.loads(run("check", "--points=200", "--json"))
    assert report["ok"] and report["versions"]["torch"].startswith(torch.__version__[:4])
    assert report["paths"]["cuda:0"] == "fused Triton programs on cuda:0"
    seen = {(row["case"], row["device"]) for row in report["cases"] if row["fit_seconds"] > 0}
    assert seen >= {(case, device) for case in check.CASES for device in ("reference", "cpu", "cuda:0")}


@pytest.mark.parametrize(
    ("fault", "verdict"),
    [
        (lambda v: v.float() * 1.0001, "differs"),
        (lambda v: v * torch.nan, "differs"),
        (lambda v: v[9], "IndexError"),
    ],
)
def test_check_fails_on_a_faulty_device(card, monkeypatch, fault, verdict):
    gradients = Expansion.gradients
    monkeypatch.setattr(check, "CASES", {"dense": check.CASES["dense"]})
    monkeypatch.setattr(
        Expansion, "gradients", lambda self, x: fault(gradients(self, x)) if x.is_cuda else gradients(self, x)
    )
    result = CliRunner().invoke(main, ["check", "--points=200"])
    lines = {line.split()[1]: line for line in result.stdout.splitlines() if line.startswith("dense")}
    assert result.exit_code == 1 and "1 of the checks failed" in result.stderr
    assert lines["cpu"].endswith("ok") and verdict in lines["cuda:0"]
