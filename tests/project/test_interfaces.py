"""The layers talk to each other through named interfaces."""

import ast
import inspect
from collections import defaultdict
from pathlib import Path
from typing import get_args

import rbf_torch
from rbf_torch.fitting import FitOptions
from rbf_torch.ops import KERNELS
from rbf_torch.support import KernelName


def test_no_folder_uses_the_private_attributes_of_another():
    root, homes, uses = Path(rbf_torch.__file__).parent, defaultdict(set), set()
    for path in root.rglob("*.py"):
        folder = path.relative_to(root).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef):
                homes[node.name].add(folder)
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                homes[node.target.id].add(folder)
            elif isinstance(node, ast.Attribute) and node.attr.startswith("_") and node.attr[1] != "_":
                if ast.unparse(node.value) not in ("self", "cls", "super()"):
                    uses.add((node.attr, folder))
                elif isinstance(node.ctx, ast.Store):
                    homes[node.attr].add(folder)
    assert len(uses) > 20
    assert {(name, folder) for name, folder in uses if homes[name] and folder not in homes[name]} == set()


def test_facts_that_stand_twice_agree():
    assert set(get_args(KernelName)) == set(KERNELS)
    assert {"x", "y", *FitOptions.__annotations__} == set(inspect.signature(rbf_torch.fit).parameters)
    citation = Path(__file__).parents[2] / "CITATION.cff"
    assert f"\nversion: {rbf_torch.__version__}\n" in citation.read_text(encoding="utf-8")
