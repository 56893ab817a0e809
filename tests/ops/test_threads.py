"""Fused loops among threads and processes."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from reference import smooth

import rbf_torch as rt
from rbf_torch.ops.cpu.compiling import Loop
from rbf_torch.ops.cpu.matrix import nearest_loop
from rbf_torch.ops.runtime import threads


def answers(n=3000):
    x = np.random.default_rng(0).random((n, 2))
    batch = x.reshape(-1, 60, 2)
    models = (
        rt.fit(x, smooth(x), method="patches", kernel="matern_c4", device="cpu"),
        rt.fit(batch, smooth(batch), kernel="gaussian", device="cpu"),
        rt.fit(x[:300], smooth(x[:300]), device="cpu"),
    )
    return np.concatenate([ask(x / 2).ravel() for model in models for ask in (model, model.gradient)])


def run(program, **environment):
    command = [sys.executable, "-c", f"import numpy as np, torch, rbf_torch as rt\n{program}"]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=120)


@pytest.fixture(scope="module")
def expected():
    return answers()


@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_same_bits_on_any_number_of_threads(count, expected):
    with threads._holding(count, 1):
        assert_array_equal(answers(), expected)


def test_from_several_python_threads_at_once(expected):
    before = torch.get_num_threads()
    with ThreadPoolExecutor(3) as pool:
        for found, count in pool.map(lambda _: (answers(), torch.get_num_threads()), range(3)):
            assert_array_equal(found, expected)
            assert count == before


@pytest.mark.filterwarnings("ignore:This process")
@pytest.mark.parametrize("start", multiprocessing.get_all_start_methods()[:2])
def test_in_a_child_process(start):
    x = np.random.default_rng(0).random((900, 2))
    options = {"kernel": "matern_c2", "device": "cpu"}
    with threads._holding(2, 1):
        model = rt.fit(x, smooth(x), **options)
        with multiprocessing.get_context(start).Pool(1) as pool:
            fitted = pool.apply_async(rt.fit, (x, smooth(x)), options).get(90)
    assert_allclose(fitted(x / 2), model(x / 2), atol=1e-8)


def test_small_work_runs_on_one_torch_thread_and_leaves_the_setting():
    done = run(
        "torch.set_num_threads(3); seen = set()\n"
        "kernel = rt.Kernel('mine', lambda r: (r.numel() > 999 and seen.add(torch.get_num_threads()), "
        "(-r).exp())[1])\n"
        "x = np.random.default_rng(0).random((50, 2)); rt.fit(x, x[:, 0], kernel=kernel, epsilon=1.0, "
        "device='cpu')\n"
        "print(seen, torch.get_num_threads(), 'mkl_get_max_threads() : 1' in "
        "torch.__config__.parallel_info())"
    )
    assert done.stdout.split() == ["{1}", "3", "False"], done.stderr


def test_an_interrupt_leaves_the_remaining_slices_undone(request):
    done = []

    def loop(start, stop):
        if not start:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.01)
        done.append(start)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread hears signals")
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    with threads._holding(2, 1), pytest.raises(KeyboardInterrupt):
        threads.in_slices(loop, 1000, 3e7)
    count = len(done)
    time.sleep(0.05)
    assert count == len(done) < 500


def test_a_loop_compiles_where_nothing_can_be_cached(monkeypatch):
    def nowhere(self):
        raise RuntimeError("cannot cache function: no locator available")

    monkeypatch.setattr("numba.core.dispatcher.Dispatcher.enable_caching", nowhere)
    monkeypatch.setattr(nearest_loop.function, "__qualname__", "uncached")
    points, result = torch.tensor([[0.0], [3.0]], dtype=torch.float64), torch.empty(2, dtype=torch.float64)
    Loop(nearest_loop.function)(True, 2, 2, 1, points, points, result, items=2, cost=1, work=64)
    assert result.tolist() == [3, 3]


def test_a_call_compiles_only_what_it_needs_and_the_next_process_finds_it(tmp_path):
    program = (
        "from rbf_torch.ops import KERNELS, assemble, cpu\n"
        "x = torch.zeros(1, 1, 1, dtype=torch.float64); assemble(KERNELS['gaussian'], x, x)\n"
        "print(len(cpu.matrix.assemble_loop.dispatcher.stats.cache_hits))"
    )
    assert [run(program, NUMBA_CACHE_DIR=str(tmp_path)).stdout.strip() for _ in range(2)] == ["0", "1"]
    assert len(list(tmp_path.rglob("*.nbi"))) == 1


def test_one_query_gives_the_bits_of_many_and_follows_the_state(rng):
    x = rng.random((50, 2))
    model, other = (rt.fit(x, y, kernel="cubic", device="cpu") for y in (smooth(x), x[:, 0] ** 2))
    many = model(x)
    for query in (x[3:4], x[3:4].tolist(), torch.tensor(x[3:4]), np.asfortranarray(x[3:6])):
        assert model(query)[0] == many[3]
    assert np.isnan(model([[np.inf, 0.0]])).all()
    model.load_state_dict(other.state_dict())
    assert model(x[3:4]) == other(x)[3]


def test_a_wait_for_the_compiler_is_shown_and_a_cached_loop_is_silent(tmp_path):
    program = (
        "from rbf_torch.ops import KERNELS, assemble; from rbf_torch.support import showing\n"
        "x = torch.zeros(1, 1, 1, dtype=torch.float64)\n"
        "with showing(True): assemble(KERNELS['gaussian'], x, x)"
    )
    shown = ["compiling" in run(program, NUMBA_CACHE_DIR=str(tmp_path)).stderr for _ in range(2)]
    assert shown == [True, False]


def test_commands_on_a_small_table_compile_nothing(tmp_path):
    x = np.c_[np.linspace(0, 1, 150), np.arange(150) % 5 / 4]
    np.savetxt(tmp_path / "table.csv", np.c_[x, smooth(x)], delimiter=",", header="x,y,z", comments="")
    commands = [
        "fit table.csv --value z -o model.rbf",
        "info model.rbf",
        "predict model.rbf table.csv --std --gradient -o out.csv",
        "grid model.rbf --shape 300x300 -o grid.csv",
    ]
    done = run(
        f"import os, sys; from rbf_torch.cli import main; os.chdir({str(tmp_path)!r})\n"
        f"for command in {commands}: main(command.split(), standalone_mode=False)\n"
        "print('numba' in sys.modules)"
    )
    assert done.stdout.split()[-1] == "False" and (tmp_path / "grid.csv").exists(), done.stderr
