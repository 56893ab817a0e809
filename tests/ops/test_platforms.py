"""A forked process, a broken Numba, a damaged compile cache and a broken extra."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from reference import predict, smooth

import rbf_torch as rt
from rbf_torch.ops import backend
from rbf_torch.ops.cpu.compiling import Loop
from rbf_torch.support import require


def run(program, **environment):
    environment = os.environ | {"PYTHONPATH": str(Path(rt.__file__).parents[1])} | environment
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


FORKING = """
import multiprocessing, sys
import numpy as np, torch, rbf_torch as rt

def work(count):
    x = np.random.default_rng(0).random((count, 2))
    return round(rt.fit(x, x.sum(1), kernel="matern_c0", epsilon=2.0)(x[:1])[0] - x[0].sum(), 6)

torch.set_num_threads(2)
torch.linalg.cholesky(torch.eye(900) + torch.ones(900, 900).exp())
assert "rbf_torch.ops" not in sys.modules
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(abs(pool.apply(work, [1200])))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
def test_a_pool_that_is_forked_after_torch_has_used_its_threads():
    assert run(FORKING, OMP_NUM_THREADS="2", MKL_NUM_THREADS="2") == "0.0"


def test_a_numba_that_cannot_compile_warns_once_and_the_reference_runs(rng, monkeypatch):
    def fail(loop):
        raise OSError("no symbol for this processor")

    monkeypatch.setattr(backend, "_refusals", {})
    monkeypatch.setattr(Loop, "compiled", property(fail))
    x, options = rng.random((50, 2)), {"kernel": "matern_c2", "epsilon": 3.0}
    with pytest.warns(rt.FitWarning, match="no symbol for this processor") as caught:
        values = rt.fit(x, smooth(x), **options, device="cpu")(x / 2)
    assert len(caught) == 1
    assert_allclose(values, predict(x, smooth(x), x / 2, **options), atol=1e-8)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_entry_is_replaced(suffix, tmp_path):
    program = (
        "import torch; from rbf_torch.ops import cpu, nearest_distances\n"
        "x = torch.zeros(1, 1, 1, dtype=torch.float64); nearest_distances(x, x)\n"
        "print(len(cpu.nearest_loop.dispatcher.stats.cache_hits))"
    )
    run(program, NUMBA_CACHE_DIR=str(tmp_path))
    (entry,) = tmp_path.rglob(f"*.{suffix}")
    entry.write_bytes(entry.read_bytes()[:50])
    assert [run(program, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)] == ["0", "1"]


def test_an_extra_that_is_there_but_broken_is_quoted(tmp_path, monkeypatch):
    (tmp_path / "half_installed.py").write_text("raise ImportError('libexpat.so.1: cannot open')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match=r"installed but cannot be imported \(libexpat"):
        require("half_installed", "geo", "Reading this")
    with pytest.raises(ImportError, match="the extra 'geo'"):
        require("not_installed.at_all", "geo", "Reading this")


@pytest.mark.parametrize("name", ["coefficients", "x", "scales"])
@pytest.mark.parametrize("spoil", [lambda own: own.int(), lambda own: own[:, 1:]], ids=["dtype", "shape"])
def test_a_file_with_a_wrong_tensor_is_refused(name, spoil, rng, tmp_path):
    x = rng.random((30, 2))
    model = rt.fit(x, smooth(x), kernel="cubic")
    repr(model.report)
    model._parts[0]._buffers[name] = spoil(model._parts[0].tensors()[name])
    model.save(tmp_path / "model")
    with pytest.raises(rt.InputError, match=r"holds torch\.int32|has shape"):
        rt.load(tmp_path / "model")
