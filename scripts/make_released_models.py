"""Save and pickle small models with the rbf_torch that is importable, beside what they predict.

Run it from a checkout of each release that raises the format version:
python scripts/make_released_models.py tests/models/released/NAME
"""

import json
import pickle
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

import rbf_torch as rt
from rbf_torch.sklearn import RBFRegressor


def models(x: np.ndarray, y: np.ndarray) -> dict[str, "rt.Model"]:
    frame, named = pd.DataFrame(x[:30], columns=["east", "north"]), pd.Series(y[:30], name="height")
    pair, values = x[:50].reshape(2, 25, 2), y[:50].reshape(2, 25)
    return {
        "dense": rt.fit(frame, named, kernel="matern_c2", scales="auto"),
        "least_squares": rt.fit(x[:40], y[:40], kernel="matern_c2", centers=12),
        "patches": rt.fit(x, y, kernel="matern_c0", method="patches"),
        "batch": rt.fit(pair, np.stack([values, values**2], -1), kernel="cubic", smoothing=pair[..., 0] / 99),
        "patch_batch": rt.fit(pair, values, kernel="thin_plate_spline", method="patches"),
        "lonlat": rt.fit(x[:30] * 40, y[:30], kernel="matern_c0", metric="lonlat"),
    }


def models_since_format_2(x: np.ndarray, y: np.ndarray) -> dict[str, "rt.Model"]:
    lines = np.c_[np.tile(np.linspace(0, 1, 25), 3), np.repeat([0.0, 0.5, 1.0], 25)]
    rough, given = np.abs(lines.sum(1) - 0.8), {"kernel": "matern_c2", "epsilon": 5.0}
    columns, weights = np.exp(np.c_[y, x[:, 0]])[:30], np.arange(30.0)
    options = {"rotation": 30, "scales": [1, 2], "limits": (None, 5), "transform": "log", "separate": True}
    return {
        "neighbors": rt.fit(x, y, method="neighbors", **given),
        "layered": rt.fit(lines, rough, method="patches"),
        "layered_batch": rt.fit([lines, x[:75]], [rough, np.abs(y[:75] - 0.4)]),
        "options": rt.fit(x[:30], columns, smoothing=0.01, weights=weights, **given, **options),
        "slopes": rt.fit(x[:15], y[:15], gradients=np.where(x[:15] > 0.5, x[:15], np.nan), **given),
    }


def models_since_format_3(x: np.ndarray, y: np.ndarray) -> dict[str, "rt.Model"]:
    mistyped, cluster = y + 50.0 * (np.arange(len(y)) == 7), np.r_[x[:25], 0.3 + 1e-3 * x[25:50]]
    return {
        "iterative": rt.fit(x, y, kernel="matern_c2", epsilon=5.0, smoothing=0.01, method="iterative"),
        "periods": rt.fit(x[:30], y[:30], kernel="matern_c2", epsilon=5.0, periods=[1.5, None]),
        "robust": rt.fit(x, mistyped, kernel="matern_c2", robust=True),
        "blended": rt.fit(cluster, rt.datasets.franke(cluster)),
    }


def models_since_format_4(x: np.ndarray, y: np.ndarray) -> dict[str, "rt.Model"]:
    rng, partly = np.random.default_rng(1), np.c_[np.where(x[:, 0] < 0.3, y, np.nan), 2 * y + x[:, 1]]
    many = rng.random((4500, 2))
    noisy = np.sin(3 * many[:, 0]) * np.cos(2 * many[:, 1]) + 0.1 * rng.standard_normal(4500)
    return {
        "covariates": rt.fit(x, y, kernel="matern_c2", smoothing=0.01, covariates=[1]),
        "coupled": rt.fit(x, partly, kernel="matern_c0", coupled=True),
        "levels": rt.fit(many, noisy, kernel="matern_c2", smoothing="auto", method="patches"),
    }


def models_since_format_5(x: np.ndarray, y: np.ndarray) -> dict[str, "rt.Model"]:
    trace, gappy = np.array([[0.5, -0.1], [0.45, 0.7]]), np.where(x.T < 0.8, [y, y**2], np.nan)
    stepped = y + (x[:, 0] > 0.49 - x[:, 1] / 16) * np.clip(0.7 - x[:, 1], 0, None)
    angles = 2 * np.pi * x[:20, 0]
    normals = np.c_[np.cos(angles), np.sin(angles)]
    return {
        "faults": rt.fit(x, stepped, kernel="matern_c4", faults=[trace]),
        "solid": rt.fit_surface(0.5 + 0.4 * normals, normals),
        "shared": rt.fit(x, gappy.T, separate=True, shared=True, smoothing="auto", nan_policy="omit"),
        "square_root": rt.fit(x[:30], y[:30] ** 2, kernel="matern_c2", transform="sqrt"),
    }


def answers(model: "rt.Model", queries: np.ndarray) -> dict[str, object]:
    report = model.report
    return {ask: getattr(model, ask)(queries).tolist() for ask in ("forward", "gradient", "std")} | {
        "cv_rmse": np.asarray(report.cv_rmse).tolist(),
        "facts": [report.method, model.kernel, len(report.trials), model.columns],
    }


def main(folder: Path) -> None:
    rng = np.random.default_rng(0)
    x, queries = rng.random((90, 2)), rng.random((4, 2))
    y = rt.datasets.franke(x)
    expected: dict[str, object] = {"queries": queries.tolist()}
    fitted = models(x, y)
    fitted |= models_since_format_2(x, y) if hasattr(rt.Model, "refit") else {}
    fitted |= models_since_format_3(x, y) if hasattr(rt.Model, "update") else {}
    fitted |= models_since_format_4(x, y) if hasattr(rt.Model, "operator") else {}
    fitted |= models_since_format_5(x, y) if hasattr(rt, "fit_surface") else {}
    folder.mkdir(parents=True, exist_ok=True)
    for name, model in fitted.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
        model.save(folder / f"{name}.rbf")
        expected[name] = answers(model, queries)
    regressor = RBFRegressor("matern_c2", search=rt.BayesSearch(steps=4))
    regressor.fit(x[:30], y[:30] + 0.1 * rng.standard_normal(30))
    joblib.dump(regressor, folder / "regressor.joblib")
    expected["regressor"] = answers(regressor.model_, queries)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
