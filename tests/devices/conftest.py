from contextlib import contextmanager

import pytest
import torch

_HAS_GPU = torch.cuda.is_available()


@pytest.fixture
def emulator():
    pytest.importorskip("triton", reason="Triton is built for Linux only")
    from experiments import emulator

    with emulator.installed():
        yield emulator


@pytest.fixture
def card(emulator):
    """For counts, memory limits and faults, which a real GPU does not offer."""
    with emulator.plugged_in(emulator.Card()) as card:
        yield card


@pytest.fixture(params=["emulated", *["real"] * _HAS_GPU])
def gpu(request):
    """A context in which `cuda` is a device. The CPU's results are worked out before it."""

    @contextmanager
    def plugged_in(**settings):
        if request.param == "real":
            yield
            return
        if _HAS_GPU and settings.get("interprets"):
            pytest.skip("Triton cannot both interpret and compile in one process")
        emulator = request.getfixturevalue("emulator")
        with emulator.plugged_in(emulator.Card(**settings)):
            yield

    return plugged_in


@pytest.fixture
def programs():
    """For what holds only of the fused programs."""
    pytest.importorskip("triton", "3.3")
