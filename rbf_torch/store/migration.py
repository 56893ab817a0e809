"""The way up from each older version of the format to today's. What is up to date passes unchanged."""

from typing import Any

from .trees import Tree

_DATA = ("x", "y", "origin", "noise", "scatter")


def migrated_description(description: dict[str, Any]) -> dict[str, Any]:
    surfaces, layout = description["surfaces"], description["layout"]
    if isinstance(surfaces, int):  # version 1: the route implied the kind of surface
        kind = "patches" if description["method"] == "patches" else "global"
        surfaces = [
            {"kind": kind, "kernel": description["kernel"], "degree": description["degree"]}
        ] * surfaces
    categories = [  # version 4 had no codes: a text's was its place, and a number was its own
        [
            level if isinstance(level, list) else [level, float(place) if isinstance(level, str) else level]
            for place, level in enumerate(levels)
        ]
        for levels in layout.get("categories", [])
    ]
    return (
        {"stages": {}} | description | {"surfaces": surfaces, "layout": layout | {"categories": categories}}
    )


def migrated_surface(tree: Tree) -> Tree:
    """Up to version 4, a sum had `parts`. Its tensors must tell its kind, since a state dict has no more."""
    if "parts" not in tree:
        renamed = {"variances": "band_variances"}
        return {renamed.get(name, name): value for name, value in tree.items() if name != "measured"}
    parts = [*map(migrated_surface, tree["parts"])]
    if "contrasts" in tree:
        return _with_trend(tree, parts)
    if "cells" in tree:
        terms = [
            {"kind": "level", "fit": fit, "cells": at} for fit, at in zip(parts, tree["cells"], strict=True)
        ]
        return {"kind": "sum", "rule": "levels", "terms": terms} | _some(tree, *_DATA, "metric")
    if "weights" not in tree:  # versions 2 and 3
        return _blend(*parts)
    safe = parts[-1]
    if parts[:-1]:
        terms = [
            {"kind": "layers", "fits": parts[:-1]} | _some(tree, "rows", "weights"),
            {"kind": "fit", "fit": safe},
        ]
        safe = {"kind": "sum", "rule": "layers", "terms": terms, "y": tree["y"]} | _some(safe, "scatter")
    blend = [*map(migrated_surface, tree.get("blend", []))]
    return _blend(blend[0], safe, *blend[1:]) if blend else safe


def _blend(smooth: Tree, safe: Tree, gate: Tree | None = None) -> Tree:
    blend = {"kind": "blend", "smooth": smooth, "safe": safe} | _some(safe, "y", "scatter")
    return blend if gate is None else blend | {"gate": gate}


def _with_trend(tree: Tree, parts: list[Tree]) -> Tree:
    """It had no axis of members, and its `spread` was the covariance itself."""
    fit, *helpers = parts
    variances = fit["y"][0].var(0, correction=0).clamp(min=1e-300)
    trend = {"kind": "trend", "helpers": helpers} | _some(tree, "columns", "levels")
    trend |= {"middle": tree["middle"][None], "contrasts": tree["contrasts"][None]}
    trend |= {
        "coefficients": tree["contrasts"] @ tree["y"],
        "spread": (tree["spread"] / variances[:, None, None])[None],
    }
    is_a_plane = not helpers and len(tree["columns"]) == tree["x"].shape[2] == len(tree["axes"])
    is_a_plane = is_a_plane and bool(tree["levels"].isnan().all())
    rest = {"kind": "fit", "fit": fit} | ({} if is_a_plane else _some(tree, "axes", "row", "share"))
    return {"kind": "sum", "rule": "trend", "terms": [trend, rest]} | _some(tree, *_DATA)


def _some(tree: Tree, *names: str) -> Tree:
    return {name: tree[name] for name in names if name in tree}
