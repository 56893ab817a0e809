import numpy as np
import pytest
import torch
from reference import smooth

import rbf_torch as rt
from rbf_torch.models import Blend, Layers, contents_of, in_layers


@pytest.fixture
def blend(rng):
    """A model in layers, with patches over a dense layer, and a gate to a smooth fit."""
    x = rng.random((140, 2))
    y = smooth(x)

    def surface(count, values, **options):
        return contents_of(rt.fit(x[:count], values[:count], device="cpu", **options)).surfaces[0]

    model = rt.fit(x, y, kernel="cubic", method="patches", device="cpu")
    layers, spline = [surface(20, y, kernel="cubic", method="dense")], contents_of(model).surfaces[0]
    weights = torch.full((1, 1), 0.7, dtype=torch.float64)
    safe = in_layers(Layers(fits=layers, rows=torch.arange(20), weights=weights), spline)
    gate = surface(9, 3 * np.sin(9 * x[:, 0]), kernel="multiquadric", epsilon=5.0)
    model._surfaces[0] = Blend.of(surface(140, y, kernel="matern_c4", epsilon=6.0), safe, gate)
    return model
