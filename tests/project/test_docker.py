"""The Dockerfile and its replay. The full install takes minutes: run scripts/replay_docker.py for that."""

import runpy
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pytest

import rbf_torch as rt
from rbf_torch.cli import main

PROJECT = Path(__file__).parents[2]
REPLAY = runpy.run_path(str(PROJECT / "scripts/replay_docker.py"))
STEPS = REPLAY["instructions"]((PROJECT / "Dockerfile").read_text())


def ignored(path):
    return REPLAY["is_ignored"](Path(path), (PROJECT / ".dockerignore").read_text())


def replay(tmp_path, dockerfile, **build_args):
    context, root = tmp_path / "context", tmp_path / "root"
    (context / "code").mkdir(parents=True)
    root.mkdir()
    for name in ("code/kept.py", "code/stale.pyc", "notes.txt"):
        (context / name).write_text(name)
    (context / ".dockerignore").write_text("*\n!code\n**/*.pyc\n")
    (context / "Dockerfile").write_text(dockerfile)
    image = REPLAY["Image"](context, root.resolve(), build_args)
    image.build()
    return image


def test_the_image_gets_what_the_build_and_the_experiments_need():
    copied = {source for keyword, argument in STEPS if keyword == "COPY" for source in argument.split()[:-1]}
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]
    assert copied >= {
        "pyproject.toml",
        project["readme"],
        *project["license-files"],
        "rbf_torch",
        "experiments",
    }
    assert [source for source in copied if ignored(source) or not (PROJECT / source).exists()] == []
    assert not ignored("rbf_torch/datasets/volcano.csv")


@pytest.mark.parametrize(
    "path", [".git/config", ".venv/bin/python", "wells.csv", "rbf_torch/__pycache__/a.pyc"]
)
def test_other_files_stay_out_of_the_context(path):
    assert ignored(path)


def test_the_container_runs_a_real_command_as_an_ordinary_user():
    final = dict(STEPS)
    assert final["USER"] not in ("0", "root")
    assert (final["ENTRYPOINT"], final["WORKDIR"]) == ('["rbf-torch"]', "/data")
    assert final["CMD"].strip('["]') in main.commands


def test_triton_finds_a_compiler_and_a_pin_that_torch_accepts():
    step = next(argument for keyword, argument in STEPS if argument.startswith("apt-get "))
    script = step.replace("apt-get", "echo").replace("rm -rf", "echo")
    assert {"gcc", "libc6-dev"} <= set(subprocess.check_output(["/bin/sh", "-c", script], text=True).split())
    pins = set((PROJECT / "constraints.txt").read_text().splitlines())
    assert {"torch==2.13.0", "triton==3.7.1"} <= pins, "PyPI's torch requires one version of Triton exactly"


def test_the_dockerfiles_own_steps_give_a_command_that_runs_and_keeps_its_compiled_loops(tmp_path):
    """pip is stood in for: this environment supplies the dependencies, and the copied files the package."""
    image = REPLAY["Image"](PROJECT, tmp_path.resolve(), {})
    venv = tmp_path / "opt/rbf-torch/venv"
    (venv / "bin").mkdir(parents=True)
    (tmp_path / "bin/python").unlink()
    paths = f"{tmp_path}/opt/rbf-torch/source:{sysconfig.get_path('purelib')}"
    scripts = {
        tmp_path / "bin/python": "",
        venv / "bin/pip": "",
        venv / "bin/rbf-torch": f'PYTHONPATH={paths} exec {sys.executable} -S -m rbf_torch "$@"',
    }
    for path, line in scripts.items():
        path.write_text(f"#!/bin/sh\n{line}\n")
        path.chmod(0o755)
    image.build()
    image.workdir.joinpath("wells.csv").write_text("x,y,z\n0,0,1\n1,0,2\n0,1,3\n1,1,5\n")
    rt.fit([[0, 0], [1, 0], [0, 1]], [1, 2, 3], kernel="cubic").save(image.workdir / "plane.rbf")
    image.run(*image.command["ENTRYPOINT"], "predict", "plane.rbf", "wells.csv", "-o", "out.csv")
    assert float(image.workdir.joinpath("out.csv").read_text().split(",")[-1]) == pytest.approx(4)
    caches = [Path(image.env[name]) for name in ("NUMBA_CACHE_DIR", "TRITON_CACHE_DIR")]
    assert list(caches[0].rglob("*.nbc")) and not list(tmp_path.glob("opt/**/*.nbc"))
    assert {cache.parent.stat().st_mode & 0o7777 for cache in caches} == {0o1777}


@pytest.mark.parametrize(("url", "expected"), [("", ""), ("file:///cpu", "--index-url file:///cpu ")])
def test_the_build_argument_chooses_the_source_of_torch(url, expected):
    step = next(argument for keyword, argument in STEPS if keyword == "RUN" and "TORCH_INDEX_URL" in argument)
    script = f'pip() {{ echo "$@"; }}; {step}'
    run = subprocess.run(
        ["/bin/sh", "-c", script], env={"TORCH_INDEX_URL": url}, capture_output=True, text=True
    )
    assert run.stdout.splitlines()[0].endswith(f"constraints.txt {expected}torch")


def test_the_replay_sees_only_copied_files_and_stated_variables(tmp_path, monkeypatch):
    monkeypatch.setenv("STRAY", "leaked")
    image = replay(
        tmp_path,
        "FROM base\nARG WORD=default\nENV PLACE=/data/code\nWORKDIR /data\nCOPY code code\n"
        'RUN echo "$WORD$STRAY" \\\n  $(ls "$PLACE") > seen\nCMD ["cp", "seen", "again"]\n',
        WORD="given",
    )
    image.run(*image.command["CMD"])
    assert (tmp_path / "root/data/again").read_text() == "given kept.py\n"


@pytest.mark.parametrize(
    ("step", "cause"),
    [("COPY notes.txt ./", "leaves it out"), ("WORKDIR ..", "outside"), ("ADD code code", "does not know")],
)
def test_the_replay_stops_at_a_step_that_it_cannot_follow(tmp_path, step, cause):
    with pytest.raises(SystemExit, match=cause):
        replay(tmp_path, f"FROM base\n{step}\n")
