import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from reference import smooth

import rbf_torch as rt


@pytest.mark.parametrize("options", [{"method": "dense"}, {"centers": 30}, {"method": "patches"}], ids=str)
def test_functionals_agree_with_the_cpu(options, gpu, rng):
    x, queries = rng.random((90, 2)), rng.random((5, 2))

    def answers(device):
        model = rt.fit(
            x, smooth(x), kernel="matern_c4", epsilon=8.0, smoothing=1e-3, device=device, **options
        )
        stencils = rt.stencils(torch.tensor(x, device=device), queries, (1, 0))
        matrices = [
            operator.to_scipy() @ smooth(x) for operator in (model.operator(queries, (1, 0)), stencils)
        ]
        found = model(queries, "laplacian"), model.std(queries, derivative=(0, 1)), model.average(queries)
        return np.concatenate([*matrices, *found])

    expected = answers("cpu")
    with gpu():
        assert_allclose(answers("cuda"), expected, rtol=1e-5)
