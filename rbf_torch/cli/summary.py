"""What `fit`, `info` and `demo` say about a model."""

from typing import Any

import numpy as np

import rbf_torch as rt

from .console import counted
from .geo import title
from .models import coordinate_names, crs_of, date_names, value_names
from .tables import as_dates

_METHODS = {"dense": "dense", "least_squares": "least squares", "patches": "patches"}
_SCALE_FREE = ("linear", "cubic", "quintic", "thin_plate_spline")


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _span(value: Any) -> Any:
    """One number, or the range of one per patch, point or batch member."""
    values = np.asarray(_plain(value), dtype=float)
    if values.size == 1 or np.isnan(values).all() or values.min() == values.max():
        return values.flat[0].item()
    return {"min": np.nanmin(values), "median": np.nanmedian(values), "max": np.nanmax(values)}


def summarise(model: "rt.Model") -> dict[str, Any]:
    """The facts about a model, in types that JSON has."""
    report, names = model.report, coordinate_names(model)
    points = model.points.reshape(-1, len(names))
    facts = {
        "coordinates": names,
        "values": value_names(model),
        "points": model.points.shape[-2],
        "batch_shape": list(model.batch_shape),
        "bounds": [[axis.min().item(), axis.max().item()] for axis in points.T],
        "method": report.method,
        "kernel": model.kernel,
        "epsilon": _span(model.epsilon),
        "smoothing": _span(model.smoothing),
        "scales": [_span(axis) for axis in model.scales.reshape(-1, model.scales.shape[-1]).T],
        "degree": model.degree,
        "metric": model.metric,
        "crs": crs_of(model),
        "dates": date_names(model),
        "below_limit": model._notes.get("below_limit"),
        "block": model._notes.get("block"),
        "worst_rows": model._notes.get("worst_rows", []),
        "trials": sum(map(len, report.trials)) if model.batch_shape else len(report.trials),
        "kernels_tried": [] if model.batch_shape else sorted({trial.kernel for trial in report.trials}),
        "stop_reason": report.stop_reason,
    }
    if report.method == "least_squares":
        facts["centers"] = model.centers.shape[-2]
    measures = ("cv_rmse", "cv_max_error", "residual", "jitter", "seconds")
    return facts | {name: _span(getattr(report, name)) for name in measures}


def _number(value: Any) -> str:
    if isinstance(value, dict):
        return f"{value['min']:.4g} to {value['max']:.4g} (median {value['median']:.4g})"
    return f"{value:.4g}"


def _trials(facts: dict[str, Any]) -> str:
    if len(facts["kernels_tried"]) > 1:
        return f"{facts['trials']:,} over {len(facts['kernels_tried'])} kernels"
    return f"{facts['trials']:,}" + ("" if facts["batch_shape"] else f" ({facts['stop_reason']})")


def _extent(name: str, bounds: list[float], facts: dict[str, Any]) -> str:
    low, high = as_dates(np.array(bounds)) if name in facts["dates"] else (f"{bound:.7g}" for bound in bounds)
    return f"{name} ({low} to {high})"


def _worst_row(row: dict[str, Any], facts: dict[str, Any]) -> str:
    (unit,) = row.keys() - {"value", "residual"}
    name = f"{row['value']} " if len(facts["values"]) > 1 else ""
    return f"{unit} {row[unit]} ({name}{row['residual']:+.3g})"


def describe(facts: dict[str, Any]) -> dict[str, str]:
    """The facts of `summarise`, worded for a person."""
    ranges = zip(facts["coordinates"], facts["bounds"], strict=True)
    tail = "no polynomial" if facts["degree"] < 0 else f"polynomial of degree {facts['degree']}"
    centers = f" on {counted(facts['centers'], 'centre')}" if "centers" in facts else ""
    sphere = ", on the sphere" if facts["metric"] == "lonlat" else ""
    shapeless = facts["kernel"] in _SCALE_FREE
    has_cv = isinstance(facts["cv_rmse"], dict) or np.isfinite(facts["cv_rmse"])
    cv = f"RMS {_number(facts['cv_rmse'])}, largest {_number(facts['cv_max_error'])}"
    lines = {
        "Coordinates": ", ".join(_extent(name, bounds, facts) for name, bounds in ranges),
        "Coordinate system": facts["crs"] and title(facts["crs"]),
        "Value": ", ".join(facts["values"]),
        "Points": f"{facts['points']:,}",
        "Below a detection limit": facts["below_limit"],
        "Medians of blocks": " x ".join(f"{size:g}" for size in facts["block"] or ()),
        "Batch": " x ".join(map(str, facts["batch_shape"])),
        "Method": f"{_METHODS[facts['method']]}{centers}{sphere}, {tail}",
        "Kernel": facts["kernel"],
        "Epsilon": _number(facts["epsilon"]) + (" (this kernel has no shape to tune)" if shapeless else ""),
        "Smoothing": _number(facts["smoothing"]),
        "Scales": ", ".join(map(_number, facts["scales"])) if any(s != 1 for s in facts["scales"]) else "",
        "Trials": _trials(facts),
        "Time": f"{facts['seconds']:.2f} s",
        "Largest miss at the data": _number(facts["residual"]),
        "Cross-validated error": cv if has_cv else "not available for this fit",
        "Worst cross-validated": ", ".join(_worst_row(row, facts) for row in facts["worst_rows"]),
    }
    return {name: text for name, text in lines.items() if text}
