import os

import numpy as np
import pytest
import torch
from hypothesis import settings

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it when it is imported

settings.register_profile("quick", max_examples=8, derandomize=True, deadline=None, database=None)
settings.register_profile("long", settings.get_profile("quick"), max_examples=50)
settings.load_profile("quick")

ROUTES = {
    "dense": {"method": "dense"},
    "least_squares": {"centers": 0.5},
    "patches": {"method": "patches"},
    "neighbors": {"method": "neighbors"},
}


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    return request.param


@pytest.fixture(autouse=True)
def gpu_only_on_request(request, monkeypatch):
    """`rt.load` and large fits choose a GPU by themselves, but a test that names no device is of the CPU."""
    named = getattr(request.node, "callspec", None) and request.node.callspec.params
    if torch.cuda.is_available() and not (named and (named.get("device") == "cuda" or "gpu" in named)):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")


@pytest.fixture
def deterministic():
    """For a test that repeats a sum to the last digit. CUDA otherwise adds the terms in any order."""
    torch.use_deterministic_algorithms(torch.cuda.is_available())
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture(params=ROUTES)
def route(request, device):
    """The options that send a fit down one route on one device."""
    return ROUTES[request.param] | {"device": device}


@pytest.fixture
def rng():
    return np.random.default_rng(0)
