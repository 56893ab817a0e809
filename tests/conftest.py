import os
import re

import numpy as np
import pytest
import torch
from hypothesis import settings

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it when it is imported

settings.register_profile("quick", max_examples=8, derandomize=True, deadline=None, database=None)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=50)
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


@pytest.fixture(params=ROUTES)
def route(request, device):
    """The options that send a fit down one route on one device."""
    return ROUTES[request.param] | {"device": device}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


# Slow cases of tests whose other cases always run. `make test` leaves them out, to stay within its time.
THOROUGH = (
    r"honest_about_it\[(neighbors|patches)-(?!contours-rough)",
    r"fits_agree_with_the_cpu\[emulated-(?!defaults).*-neighbors",
    r"fits_agree_with_the_cpu\[emulated-(survey_lines|cluster|separate)-(patches|least_squares)",
    r"surrogates_agree_with_the_cpu\[emulated-ragged_batch-(patches|neighbors)",
    r"test_(expansions|blends)\[(inverse_|multiquadric|quintic|matern_c4)",
    r"line_or_a_plane\[(least_squares|neighbors).*'auto'",
    r"optimiser_converges_on_the_fit\[3",
    r"automatic_scales\[least_squares",
    r"stay_small\[lines",
    r"size_of_the_data\[(?!exact)",
    r"without_a_device\[(?!dense).*':",
    r"is_replaced\[nbc",
    r"thousands_of_columns\[neighbors",
    r"free_memory\[.*-reference",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if re.search("|".join(THOROUGH), item.name):
            item.add_marker("thorough")
