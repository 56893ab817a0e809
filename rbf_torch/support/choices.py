"""The words that the options take, as types."""

from typing import Literal

Auto = Literal["auto"]
KernelName = Literal[
    "gaussian", "inverse_multiquadric", "inverse_quadratic", "multiquadric",
    "matern_c4", "matern_c2", "matern_c0", "wendland_c4", "wendland_c2",
    "linear", "thin_plate_spline", "cubic", "quintic",
]  # fmt: skip
Method = Literal["dense", "patches", "neighbors", "iterative"]
Metric = Literal["euclidean", "lonlat"]
NanPolicy = Literal["raise", "omit"]
Score = Literal["likelihood", "loo_rms", "loo_max", "holdout_rms", "holdout_max"]
Transform = Literal["log", "sqrt"]
