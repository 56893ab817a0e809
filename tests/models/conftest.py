import numpy as np
import pytest
import torch
from reference import smooth

import rbf_torch as rt
from rbf_torch.models import Composite, contents_of


@pytest.fixture
def blend(rng):
    """A model in layers, with patches over a dense layer, and a gate to a smooth fit."""
    x = rng.random((140, 2))
    y = smooth(x)

    def surface(count, values, **options):
        return contents_of(rt.fit(x[:count], values[:count], device="cpu", **options)).surfaces[0]

    model = rt.fit(x, y, kernel="cubic", method="patches", device="cpu")
    layers, spline = [surface(20, y, kernel="cubic", method="dense")], contents_of(model).surfaces[0].last
    weights = torch.full((1, 1), 0.7, dtype=torch.float64)
    safe = Composite.of(torch.tensor(y)[None, :, None], layers, torch.arange(20), weights, spline)
    gate = surface(9, 3 * np.sin(9 * x[:, 0]), kernel="multiquadric", epsilon=5.0)
    model._surfaces[0] = safe.blended(surface(140, y, kernel="matern_c4", epsilon=6.0), gate)
    return model
