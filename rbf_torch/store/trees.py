"""Nested dicts and lists, and the same as one dict whose keys are dotted paths, such as "0.terms.1.fit.x"."""

from typing import Any

Tree = dict[str, Any]


def flattened(tree: Any, path: str = "") -> dict[str, Any]:
    if not isinstance(tree, dict | list):
        return {path: tree}
    items = tree.items() if isinstance(tree, dict) else enumerate(tree)
    paths = ((f"{path}.{key}" if path else str(key), branch) for key, branch in items)
    return {name: leaf for start, branch in paths for name, leaf in flattened(branch, start).items()}


def nested(leaves: dict[str, Any]) -> Any:
    """Keys that are all numbers make a list."""
    if "" in leaves:
        return leaves[""]
    branches: dict[str, dict[str, Any]] = {}
    for path, leaf in leaves.items():
        key, _, rest = path.partition(".")
        branches.setdefault(key, {})[rest] = leaf
    if all(key.isdigit() for key in branches):
        return [nested(branches[str(position)]) for position in range(len(branches))]
    return {key: nested(branch) for key, branch in branches.items()}
