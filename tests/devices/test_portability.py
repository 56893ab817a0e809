"""What differs between cards, drivers, Pythons and PyTorches."""

import json
import subprocess
import sys
import threading
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from numpy.testing import assert_allclose
from reference import smooth

import rbf_torch as rt
from experiments.gpu import __main__ as command
from experiments.gpu import cases, running
from rbf_torch.cli.check import check
from rbf_torch.intake import Options
from rbf_torch.ops import cell_sums, load_linear_algebra, map_chunks
from rbf_torch.ops.runtime import linalg
from rbf_torch.routes import workers_of


def test_a_failed_chunks_tensors_are_freed_before_the_retry():
    held = []

    def work(chunk):
        assert all(earlier() is None for earlier in held)
        if chunk.stop - chunk.start > 1:
            tensor = torch.zeros(1)
            held.append(weakref.ref(tensor))
            raise torch.OutOfMemoryError
        return chunk.start

    assert map_chunks(work, 4, 4) == [0, 1, 2, 3] and len(held) == 2


def test_no_private_name_of_pytorch_is_needed_on_import():
    code = (
        "import torch; vars(torch._C).pop('_get_fp32_precision_getter', None); "
        "import rbf_torch.ops.runtime.precision"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=running.CHECKOUT)


@pytest.mark.skipif(torch.cuda.is_available(), reason="this card can be reached")
def test_check_names_a_card_that_pytorch_cannot_reach(monkeypatch):
    module = sys.modules["rbf_torch.cli.check"]
    monkeypatch.setattr(module, "CASES", {})
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(module.subprocess, "run", lambda *_, **__: SimpleNamespace(stdout="Card X, 535.1\n"))
    result = CliRunner().invoke(check, [])
    assert result.exit_code == 1 and "Card X is there" in result.output and "535.1" in result.output
    assert CliRunner().invoke(check, ["--device", "cpu"]).exit_code == 0


def test_stencils_on_a_plane_stay_within_the_limit_on_eigenproblems(gpu, rng):
    tilt = np.array([[1.0, 0, 0.3], [0, 1, 0.2]])
    x, queries = rng.random((50, 2)) @ tilt, rng.uniform(0.2, 0.8, (33_000, 2)) @ tilt
    with gpu():
        mapped = rt.stencils(torch.tensor(x, device="cuda"), queries, size=6, degree=1) @ x.sum(1)
    assert_allclose(mapped, queries.sum(1), atol=1e-8)


@pytest.mark.parametrize("method", ["dense", "patches", "neighbors"])
def test_an_operator_is_applied_on_the_card(method, gpu, rng):
    x, queries, pull = rng.random((120, 2)), rng.random((7, 2)), rng.random(7)
    options = {"kernel": "matern_c2", "epsilon": 8.0, "method": method}
    matrix = rt.fit(x, smooth(x), device="cpu", **options).operator(queries).to_scipy()
    with gpu():
        operator = rt.fit(x, smooth(x), device="cuda", **options).operator(queries)
        answer = operator @ torch.tensor(smooth(x), device="cuda")
        assert answer.is_cuda
        assert_allclose(answer.cpu().numpy(), matrix @ smooth(x), atol=1e-9)
        assert_allclose(operator.T @ pull, matrix.T @ pull, atol=1e-9)


@pytest.mark.parametrize("work", ["backward", "laplacian"])
def test_derivatives_need_no_whole_matrix(work, card, rng, monkeypatch):
    monkeypatch.setattr("rbf_torch.ops.expansions.expansion.tile_elements", lambda device: 2**16)
    x, queries = rng.random((300, 2)), rng.random((4000, 2))
    options = {"kernel": "matern_c4", "epsilon": 8.0}
    host = rt.fit(x, smooth(x), device="cpu", **options)
    model, points = rt.fit(x, smooth(x), device="cuda", **options), torch.tensor(queries, device="cuda")
    card.peak = card.used
    if work == "backward":
        model(points.requires_grad_()).sum().backward()
        assert_allclose(points.grad.cpu().numpy(), host.gradient(queries), atol=1e-7)
    else:
        assert_allclose(model(points, "laplacian").cpu().numpy(), host(queries, "laplacian"), atol=1e-6)
    assert card.peak < 8 * len(x) * len(queries) / 2


def test_the_first_linear_algebra_on_a_card_is_one_call_under_a_lock(card, monkeypatch):
    calls = []
    monkeypatch.setattr(linalg, "_loaded", set())
    monkeypatch.setattr(linalg, "_loading", lock := threading.Lock())
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda matrix: calls.append(lock.locked()))
    for device in ("cpu", "cuda:0", "cuda:0"):
        load_linear_algebra(torch.device(device))
    assert calls == [True]


def test_workers_take_the_card_that_was_named(card, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    client = SimpleNamespace(submit=None)
    chosen = [workers_of(Options(device=name, client=client)).device for name in ("cuda:1", "cuda", "cpu")]
    assert chosen == ["cuda:1", None, "cpu"]


def test_cell_sums_on_a_card_do_not_add_in_any_order(card, rng):
    values, cells = rng.random((200, 2)), rng.integers(9, size=200)
    sums = cell_sums(torch.tensor(values, device="cuda"), torch.tensor(cells, device="cuda"), 9)
    assert "index_add" not in card.operations
    assert_allclose(sums.cpu().numpy(), np.eye(9)[cells].T @ values)


def test_make_gpu_times_every_case_and_goes_on_after_a_failure(card, tmp_path, monkeypatch):
    def broken(device, scale):
        raise RuntimeError("on purpose")

    monkeypatch.setattr(cases, "_QUERIES", 20)
    monkeypatch.setattr(running, "CASES", {"Broken": broken} | cases.CASES)

    def in_this_process(arguments, seconds):  # since the emulated card is in no other
        if "--resume" in arguments:
            command.main(arguments[2:], standalone_mode=False)
        return {"failure": "", "output": ""}

    monkeypatch.setattr(command, "run_command", in_this_process)
    run = CliRunner().invoke(command.main, ["--output", path := tmp_path / "gpu.json", "--scale", "0.001"])
    results = json.loads(path.read_text())
    failures = {name: result["failure"] for name, result in results.items() if result["failure"]}
    assert failures == dict.fromkeys(["Broken: cuda", "Broken: cpu"], "RuntimeError: on purpose")
    assert results["Dense, 10,000 × 3, ε given: GPyTorch"]["error"] < 0.5
    assert run.exit_code == 1 and all(f"| {name} |" in run.output for name in cases.CASES)


def test_a_command_that_hangs_or_fails_is_recorded():
    assert running.run_command(["-c", "import time; time.sleep(60)"], 0.2)["failure"] == "out of time"
    result = running.run_command(["-c", "print('why'); raise SystemExit(3)"], 60)
    assert (result["failure"], result["output"]) == ("exit status 3", "why\n")
