"""The Dockerfile and its replay. The full install takes minutes: run scripts/replay_docker.py for that."""

import runpy
import subprocess
import tomllib
from pathlib import Path

import pytest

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
