"""What `fit`, `info` and `demo` say about a model."""

from dataclasses import asdict
from typing import Any, cast

import numpy as np

import rbf_torch as rt

from ..files import counted
from ..files.geo import title
from ..files.tables import as_dates
from ..intake import ValueMap, read_limits, read_transform
from ..support import listing
from .models import (
    contents_of,
    coordinate_names,
    covariate_levels,
    crs_of,
    date_names,
    input_names,
    measured,
    periods_of,
    position_columns,
    positions_of,
    value_map,
    value_names,
)

_METHODS = {
    "dense": "dense",
    "least_squares": "least squares",
    "patches": "patches",
    "neighbors": "neighbours",
    "iterative": "conjugate gradients",
}


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _span(value: Any) -> Any:
    """One number, or the range of one per patch, point or batch member."""
    values = np.asarray(_plain(value), dtype=float)
    if np.isnan(values).all():
        return values.flat[0].item()
    if np.nanmin(values) == np.nanmax(values):
        return np.nanmin(values).item()
    return {"min": np.nanmin(values), "median": np.nanmedian(values), "max": np.nanmax(values)}


def _is_separate(model: "rt.Model") -> bool:
    return model.scales.ndim > len(model.batch_shape) + 1


def _own(shared: Any, column: int) -> Any:
    return shared[column] if isinstance(shared, tuple) else shared


def _separate_values(model: "rt.Model") -> list[dict[str, Any]]:
    """The parameters of each value of a single fit, if it has its own."""
    if model.batch_shape or not _is_separate(model):
        return []
    scales, rotation = _plain(model.scales[..., position_columns(model)]), np.array(_plain(model.rotation))
    turned = bool((rotation != np.eye(rotation.shape[-1])).any())
    return [
        {
            "value": name,
            "kernel": _own(model.kernel, column),
            "degree": _own(model.degree, column),
            "epsilon": _span(model.epsilon[..., column]),
            "smoothing": _span(model.smoothing[..., column]),
            "scales": scales[column],
            "anisotropy": _anisotropy(model, column) if turned else None,
        }
        for column, name in enumerate(value_names(model))
    ]


def _anisotropy(model: "rt.Model", column: Any = ...) -> str | None:
    from ..models import describe_anisotropy

    if contents_of(model).frame.coordinates.rotation is None:
        return None
    return describe_anisotropy(model.scales[column], model.rotation[column], model.columns)


def _layers(model: "rt.Model") -> list[dict[str, Any]]:
    """What lies under the last layer, marked with its value and its batch member where those differ."""
    layers: Any = model.report.layers
    names = value_names(model) if _is_separate(model) else []
    facts = []
    for index, stack in enumerate(layers if names or model.batch_shape else [layers]):
        member, column = divmod(index, len(names) or 1)
        owner: dict[str, Any] = {"member": member} if model.batch_shape else {}
        facts += [asdict(layer) | owner | ({"value": names[column]} if names else {}) for layer in stack]
    return facts


def _coefficients(model: "rt.Model") -> list[dict[str, Any]]:
    """Of a single fit, for each covariate or level and each value."""
    names = value_names(model)
    return [
        {"covariate": term if isinstance(term, str) else input_names(model)[term], "value": name}
        | {"coefficient": float(size), "std": float(std)}
        for term, pair in ({} if model.batch_shape else model.report.coefficients).items()
        for name, size, std in zip(names, *(np.ravel(_plain(part)) for part in pair), strict=True)
    ]


def _coupled_points(model: "rt.Model") -> dict[str, int] | None:
    """At how many sites each value was measured, if they are coupled."""
    if model.batch_shape or not contents_of(model).layout.coupled:
        return None
    return dict(zip(value_names(model), map(len, measured(model)), strict=True))


def summarise(model: "rt.Model") -> dict[str, Any]:
    """The facts about a model, in types that JSON has."""
    report, names, notes = model.report, coordinate_names(model), contents_of(model).notes
    points, scales = positions_of(model).reshape(-1, len(names)), model.scales[..., position_columns(model)]
    facts = {
        "expected_rmse": _span(report.expected_rmse),
        "coordinates": names,
        "values": value_names(model),
        "covariates": list(covariate_levels(model)),
        "coefficients": _coefficients(model),
        "coupled": _coupled_points(model),
        "points": model.points.shape[-2],
        "batch_shape": list(model.batch_shape),
        "bounds": [[axis.min().item(), axis.max().item()] for axis in points.T],
        "method": report.method,
        "kernel": model.kernel,
        "epsilon": _span(model.epsilon),
        "smoothing": _span(model.smoothing),
        "scales": [_span(axis) for axis in scales.reshape(-1, len(names)).T],
        "degree": model.degree,
        "rotation": None if model.batch_shape else _plain(model.rotation),
        "anisotropy": None if model.batch_shape or _is_separate(model) else _anisotropy(model),
        "layers": _layers(model),
        "separate": _separate_values(model),
        **value_map(model),
        "weights": notes.get("weights"),
        "slopes": notes.get("slopes"),
        "faults": report.stages.get("faults"),
        "metric": model.metric,
        "periods": periods_of(model),
        "crs": crs_of(model),
        "dates": date_names(model),
        "below_limit": notes.get("below_limit"),
        "block": notes.get("block"),
        "worst_rows": notes.get("worst_rows", []),
        "outliers": notes.get("outliers", []),
        "trials": sum(map(len, cast(Any, report.trials))) if model.batch_shape else len(report.trials),
        "kernels_tried": [] if model.batch_shape else sorted({trial.kernel for trial in report.trials}),
        "stop_reason": report.stop_reason,
    }
    if report.method == "least_squares":
        facts["centers"] = model.centers.shape[-2]
    measures = ("cv_rmse", "cv_max_error", "residual", "jitter", "seconds")
    facts |= {name: _span(getattr(report, name)) for name in measures}
    pooled = notes.get("pooled", {})
    return (
        facts
        | {name: pooled[name] for name in measures if name in pooled}
        | {"pooled_rows": pooled.get("rows")}
    )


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


def _row(row: dict[str, Any], figure: str, form: str, facts: dict[str, Any]) -> str:
    (unit,) = row.keys() - {"value", figure}
    name = f"{row['value']} " if len(facts["values"]) > 1 else ""
    return f"{unit} {row[unit]} ({name}{row[figure]:{form}})"


def _effect(entry: dict[str, Any], facts: dict[str, Any]) -> str:
    on = f" on {entry['value']}" if len(facts["values"]) > 1 else ""
    return f"{entry['covariate']}{on} {entry['coefficient']:+.4g} (std {entry['std']:.2g})"


def _parameters(facts: dict[str, Any]) -> dict[str, str]:
    """Of a whole fit, or of one separate value. Only a batch of separate values has several kernels here."""
    from ..ops import KERNELS

    kernels = [facts["kernel"]] if isinstance(facts["kernel"], str) else facts["kernel"]
    shapeless = all(KERNELS[name].scale_free for name in kernels)
    return {
        "Kernel": ", ".join(dict.fromkeys(kernels)),
        "Epsilon": _number(facts["epsilon"]) + (" (this kernel has no shape to tune)" if shapeless else ""),
        "Smoothing": _number(facts["smoothing"]),
        "Scales": ", ".join(map(_number, facts["scales"])) if any(s != 1 for s in facts["scales"]) else "",
        "Rotation": facts["anisotropy"],
    }


def _each_value(separate: list[dict[str, Any]]) -> dict[str, str]:
    worded = {entry["value"]: _parameters(entry) for entry in separate}
    return {
        title: "; ".join(f"{value}: {entry[title]}" for value, entry in worded.items() if entry[title])
        for title in next(iter(worded.values()))
    }


def _layer_names(facts: dict[str, Any]) -> str:
    if members := {layer["member"] for layer in facts["layers"] if "member" in layer}:
        return f"in {counted(len(members), 'member')} of the batch"
    stacks: dict[str, list[str]] = {}
    for layer in facts["layers"]:
        words = f"{layer['kernel']} on {counted(layer['points'], 'point')} (weight {layer['weight']:.2g})"
        stacks.setdefault(f"{layer['value']}: " if "value" in layer else "", []).append(words)
    return "; ".join(f"{owner}{', '.join(stack)}, under the kernel above" for owner, stack in stacks.items())


def _tail(degree: int | tuple[int, ...]) -> str:
    if not isinstance(degree, int):
        return f"polynomials of degree {min(degree)} to {max(degree)}"
    return "no polynomial" if degree < 0 else f"polynomial of degree {degree}"


def _is_known(figure: Any) -> bool:
    return isinstance(figure, dict) or bool(np.isfinite(figure))


def describe(facts: dict[str, Any]) -> dict[str, str]:
    """The facts of `summarise`, worded for a person."""
    ranges = zip(facts["coordinates"], facts["bounds"], strict=True)
    centers = f" on {counted(facts['centers'], 'centre')}" if "centers" in facts else ""
    sphere = ", on the sphere" if facts["metric"] == "lonlat" else ""
    maps = ValueMap(
        *(read(facts[name]) for name, read in (("transform", read_transform), ("limits", read_limits)))
    ).columns
    transforms = ", ".join(own.transform or "none" for own in maps)
    limits = [
        ", ".join(
            f"{words} {end:g}"
            for words, end in zip(("at least", "at most"), own.limits or (None, None), strict=True)
            if end is not None
        )
        for own in maps
    ]
    expected = f"RMS {_number(facts['expected_rmse'])} at a typical place among the data, without noise"
    cv = f"RMS {_number(facts['cv_rmse'])}, largest {_number(facts['cv_max_error'])}"
    coupled = ", ".join(f"{count:,} of {name}" for name, count in (facts["coupled"] or {}).items())
    lines = {
        "Expected error": expected if _is_known(facts["expected_rmse"]) else "not available for this fit",
        "Coordinates": ", ".join(_extent(name, bounds, facts) for name, bounds in ranges),
        "Coordinate system": facts["crs"] and title(facts["crs"]),
        "Periods": ", ".join(
            f"{name} {period:g}"
            for name, period in zip(facts["coordinates"], facts["periods"] or (), strict=False)
            if period
        ),
        "Value": ", ".join(facts["values"]),
        "Covariates": ", ".join(_effect(entry, facts) for entry in facts["coefficients"])
        or ", ".join(facts["covariates"]),
        "Points": (f"{coupled}, coupled" if coupled else f"{facts['points']:,}")
        + (f", pooled from {facts['pooled_rows']:,} rows" if facts["pooled_rows"] else ""),
        "Weights": facts["weights"],
        "Slopes": facts["slopes"] and f"{facts['slopes']:,}",
        "Faults": facts["faults"],
        "Transform": facts["transform"] and f"{transforms}; a prediction is the median",
        "Limits": facts["limits"] and "; ".join(words or "none" for words in limits),
        "Below a detection limit": facts["below_limit"],
        "Medians of blocks": " x ".join(f"{size:g}" for size in facts["block"] or ()),
        "Batch": " x ".join(map(str, facts["batch_shape"])),
        "Method": f"{_METHODS[facts['method']]}{centers}{sphere}, {_tail(facts['degree'])}",
        **(_each_value(facts["separate"]) if facts["separate"] else _parameters(facts)),
        "Layers": _layer_names(facts),
        "Trials": _trials(facts),
        "Time": f"{facts['seconds']:.2f} s",
        "Largest miss at the data": _number(facts["residual"]),
        "Cross-validated error": cv if _is_known(facts["cv_rmse"]) else "not available for this fit",
        "Worst cross-validated": ", ".join(
            _row(row, "residual", "+.3g", facts) for row in facts["worst_rows"]
        ),
        "Left out as outliers": listing((_row(row, "measured", "g", facts) for row in facts["outliers"]), 50),
    }
    return {name: text for name, text in lines.items() if text}
