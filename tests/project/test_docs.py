"""Runs the manual. Blocks fenced as `python` or `bash` run, in order; `py` and `console` blocks do not."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import rbf_torch as rt

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "bash")], ids=lambda page: page.name)
def test_shell_examples_run(page, tmp_path):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    result = subprocess.run(
        ["bash", "-e", "-c", "\n".join(blocks(page, "bash"))],
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_in_the_reference():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"^\.\. auto\w+:: (?:rbf_torch\.)?(\w+)", text, re.M))
    assert listed >= {*rt.__all__, "botorch", "datasets", "paper", "plot", "sklearn", "xarray"}


def public_objects():
    modules = rt, rt.botorch, rt.datasets, rt.paper, rt.plot, rt.sklearn
    members = set(dir(rt.Model)) - set(dir(torch.nn.Module)) | {"forward"}
    yield from (getattr(module, name) for module in modules for name in module.__all__)
    yield from (getattr(rt.Model, name) for name in members if not name.startswith("_"))


def test_every_public_parameter_is_explained_and_typed():
    for public in public_objects():
        assert public.__doc__, public
        if isinstance(public, property) or public in (rt.Model, rt.FitError, rt.FitWarning, rt.InputError):
            continue
        for name, parameter in inspect.signature(public).parameters.items():
            if name != "self":
                assert re.search(rf"^\s*(\w+, |\*\*)*{name}(,| :|$)", public.__doc__, re.M), (public, name)
                assert not re.search(r"\bAny\b", str(parameter.annotation)), (public, name)
