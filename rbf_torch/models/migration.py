"""The way up from each older version of the format to today's."""

import re
from typing import Any

from torch import Tensor

from .composite import without_layers

_BLENDS = ("whole", "blended")  # kinds of versions 2 and 3


def migrated(
    description: dict[str, Any], tensors: dict[str, Tensor]
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if "plain_std" in description:  # version 2, whose error bars are worked out anew from its data
        stale = [
            name for name in tensors if name == "report.expected" or re.fullmatch(r"\d+\.measured", name)
        ]
        tensors = {name: value for name, value in tensors.items() if name not in stale}
    if isinstance(count := description["surfaces"], int):  # version 1: the route implied the kind of surface
        kind = "patches" if description["method"] == "patches" else "global"
        surface = {"kind": kind, "kernel": description["kernel"], "degree": description["degree"]}
        description = description | {"surfaces": [surface] * count}
    tensors = dict(tensors)
    for position, entry in enumerate(description["surfaces"]):
        if entry["kind"] in _BLENDS:
            unnest_blend(tensors, str(position))
    return {"stages": {}} | description | {
        "surfaces": [*map(_as_composite, description["surfaces"])]
    }, tensors


def _as_composite(entry: dict[str, Any]) -> dict[str, Any]:
    """Up to version 3, layers were one kind of surface, and a blend of them with a smooth fit another."""
    if entry["kind"] == "layered":
        return entry | {"kind": "composite", "parts": [*map(_as_composite, entry["parts"])]}
    if entry["kind"] in _BLENDS:
        smooth, safe, *gate = map(_as_composite, entry["parts"])
        return entry | {"kind": "composite", "parts": safe.get("parts", [safe]), "blend": [smooth, *gate]}
    return entry


def unnest_blend(tensors: dict[str, Tensor], path: str) -> None:
    """Rename the tensors of a blend of format 2 or 3, whose parts were: smooth fit, safe fit, gate."""
    old = {name: tensors.pop(name) for name in list(tensors) if name.startswith(f"{path}.parts.")}
    places = {"0": ".blend.0", "1": "" if f"{path}.parts.1.weights" in old else ".parts.0", "2": ".blend.1"}
    tensors |= {f"{path}.{name}": value for name, value in without_layers(tensors[f"{path}.y"]).items()}
    for name, value in old.items():
        part, rest = name.removeprefix(f"{path}.parts.").split(".", 1)
        tensors[f"{path}{places[part]}.{rest}"] = value
