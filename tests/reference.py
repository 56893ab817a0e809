"""Expected values, from the formulas in plain NumPy."""

from itertools import product

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import xlogy

PHI = {
    "gaussian": lambda r: np.exp(-(r**2)),
    "matern_c0": lambda r: np.exp(-r),
    "matern_c2": lambda r: (1 + r) * np.exp(-r),
    "matern_c4": lambda r: (3 + 3 * r + r**2) * np.exp(-r),
    "wendland_c2": lambda r: np.maximum(1 - r, 0) ** 4 * (4 * r + 1),
    "wendland_c4": lambda r: np.maximum(1 - r, 0) ** 6 * (35 * r**2 + 18 * r + 3),
    "inverse_multiquadric": lambda r: 1 / np.sqrt(1 + r**2),
    "inverse_quadratic": lambda r: 1 / (1 + r**2),
    "multiquadric": lambda r: -np.sqrt(1 + r**2),
    "linear": lambda r: -r,
    "cubic": lambda r: r**3,
    "quintic": lambda r: -(r**5),
    "thin_plate_spline": lambda r: xlogy(r**2, r),
}


def smooth(x):
    return np.sin(3 * x[..., 0]) + np.cos(2 * x[..., -1]) * x[..., 0]


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def polynomials(x, degree):
    powers = [p for p in product(range(degree + 1), repeat=x.shape[1]) if sum(p) <= degree]
    return np.array([np.prod(x**p, 1) for p in powers]).reshape(len(powers), len(x)).T


def saddle_matrix(x, kernel, epsilon, degree, smoothing):
    tail = polynomials(x, degree)
    matrix = PHI[kernel](epsilon * cdist(x, x)) + np.diag(np.broadcast_to(smoothing, len(x)))
    return np.block([[matrix, tail], [tail.T, np.zeros((tail.shape[1],) * 2)]])


def predict(x, y, queries, kernel, epsilon, degree=0, smoothing=0.0, centers=None):
    """Interpolation by the saddle system, or least squares with a ridge by SVD."""

    def design(points):
        distances = cdist(points, x if centers is None else centers)
        return np.hstack([PHI[kernel](epsilon * distances), polynomials(points, degree)])

    if centers is None:
        matrix = saddle_matrix(x, kernel, epsilon, degree, smoothing)
    else:
        matrix = np.vstack([design(x), np.sqrt(smoothing) * np.eye(len(centers), design(x).shape[1])])
    values = np.concatenate([y, np.zeros((len(matrix) - len(y), *y.shape[1:]))])
    return design(queries) @ np.linalg.lstsq(matrix, values, rcond=1e-15)[0]


def leave_one_out(x, y, **options):
    return np.array(
        [predict(np.delete(x, i, 0), np.delete(y, i, 0), x[[i]], **options)[0] - y[i] for i in range(len(x))]
    )


def central_differences(function, points, step=1e-5):
    moves = step * np.eye(points.shape[-1])
    return np.stack([(function(points + move) - function(points - move)) / (2 * step) for move in moves], -1)


def rounding(model, usual=1e-6):
    """Least squares picks kernels so flat that rounding shows in the values, as a share of their error."""
    return model.report.cv_rmse / 10 if model.report.method == "least_squares" else usual


def is_closed(triangles):
    """Whether each edge is run through once in each direction."""
    edges = list(zip(triangles.ravel().tolist(), np.roll(triangles, 1, 1).ravel().tolist(), strict=True))
    return len(edges) == len(set(edges)) > 0 and set(edges) == {edge[::-1] for edge in edges}


def euler_characteristic(triangles):
    """2 for a sphere, 1 for a disc and 0 for a torus."""
    edges = np.sort(np.c_[triangles.ravel(), np.roll(triangles, 1, 1).ravel()])
    return len(np.unique(triangles)) - len(np.unique(edges, axis=0)) + len(triangles)


def enclosed_volume(vertices, triangles):
    """It is positive if the triangles face outwards."""
    return np.linalg.det(vertices[triangles]).sum() / 6
