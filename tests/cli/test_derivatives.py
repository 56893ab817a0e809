import numpy as np
import pandas as pd
from numpy.testing import assert_allclose


def test_predict_adds_derivatives_with_their_errors(shell, rng):
    x, y = rng.random((2, 30))
    pd.DataFrame({"x": x, "y": y, "heat": x**2 + 3 * x * y}).to_csv("data.csv", index=False)
    shell.run("fit data.csv --value heat --kernel quintic -o model.rbf")
    asked = "--derivative 0,1 --derivative 1,1 --derivative laplacian"
    shell.run(f"predict model.rbf data.csv {asked} --std -o out.csv")
    found = pd.read_csv("out.csv")
    assert_allclose(
        found[["d_heat_d_y", "d2_heat_d_x_d_y", "laplacian_heat"]], np.c_[3 * x, [[3, 2]] * 30], atol=1e-6
    )
    assert found["laplacian_heat_std"].between(0, 1e-6).all()
    assert "an order for each of x, y" in shell.refusal(
        "predict model.rbf data.csv --derivative 1 -o bad.csv"
    )
