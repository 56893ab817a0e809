"""Two tests for a more elaborate model: one of likelihoods, and one of held-out errors."""

import numpy as np

_SIGNIFICANCE = 0.05  # the share of fits that get a parameter which they do not need


def least_gain(parameters: int = 1) -> float:
    """The gain in log-likelihood that further parameters must bring, by the likelihood-ratio test."""
    from scipy.special import chdtri

    return float(chdtri(parameters, _SIGNIFICANCE)) / 2


@np.errstate(all="ignore")
def clear_gain(errors: np.ndarray, others: np.ndarray) -> np.ndarray:
    """By how much the log RMS of `others` (rows, n) is lower, less one standard error. NaN is no error."""
    squares = [np.nan_to_num(np.square(values)) for values in (errors, others)]
    sums = [values.sum(1, keepdims=True) for values in squares]
    # The errors are at the same points, so only the differences between their shares of the sums count.
    standard_error = np.linalg.norm(squares[0] / sums[0] - squares[1] / sums[1], axis=1) / 2
    return np.log(sums[0] / sums[1])[:, 0] / 2 - standard_error
