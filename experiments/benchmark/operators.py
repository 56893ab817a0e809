"""Fits as linear operators, RBF-FD stencils, and the backward pass through a fit."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from rbf.pde.fd import weight_matrix
from scipy.sparse import eye_array, vstack
from scipy.sparse.linalg import spsolve
from torch import Tensor

import rbf_torch as rt
from rbf_torch.datasets import franke, halton_points

from .harness import Row, Settings, in_turn, on_best_threads, rms, timed

_STENCIL = 30


def operators(settings: Settings) -> Iterator[Row]:
    yield from _mapping(settings)
    for degree in (2, 4):
        yield _stencils(settings, degree)
    yield _training(settings)
    for degree in (2, 4):
        yield _poisson(settings, degree)


def _compared(
    work: str, ours: Callable[[], Any], peer: Callable[[], Any], repeats: int, calls: int = 1
) -> Row:
    def repeated(side: Callable[[], Any]) -> None:
        for _ in range(calls):
            side()

    ours()
    own, other = in_turn([partial(repeated, ours), on_best_threads(partial(repeated, peer))], repeats)
    times = {"Ours, ms": 1000 * own.median / calls, "Peer, ms": 1000 * other.median / calls}
    return {"Work": work, **times, "Speed-up": other.over(own)}


def _mapping(settings: Settings) -> Iterator[Row]:
    x, queries = settings.rng(32).random((2, 100_000, 2))
    values = franke(x)
    model = rt.fit(x, values, kernel="matern_c4", epsilon=60.0, method="patches", device=settings.device)
    seconds, operator = timed(lambda: model.operator(queries))
    matrix = operator.to_scipy()
    for work, ours, peer in (
        (f"Mapping 100,000 sites (built in {seconds:.1f} s)", operator, matrix),
        ("Its transpose", operator.T, matrix.T),
    ):
        steps = partial(ours.__matmul__, values), partial(peer.__matmul__, values)
        yield _compared(f"{work}, against SciPy's product", *steps, 3 * settings.repeats, calls=10)


def _laplacians(x: np.ndarray, queries: np.ndarray, degree: int, device: str) -> list[Callable[[], Any]]:
    return [
        lambda: rt.stencils(
            torch.tensor(x, device=device), queries, "laplacian", _STENCIL, degree
        ).to_scipy(),
        lambda: weight_matrix(queries, x, _STENCIL, [[2, 0], [0, 2]], phi="phs3", order=degree),
    ]


def _stencils(settings: Settings, degree: int) -> Row:
    x = settings.rng(33).random((50_000, 2))
    ours, peer = _laplacians(x, x, degree, settings.device)
    work = f"Laplacian stencils of degree {degree} for 50,000 nodes, against treverhines-rbf"
    return _compared(work, ours, peer, settings.repeats)


def _poisson(settings: Settings, degree: int) -> Row:
    side, steps = 140, np.arange(140) / 140
    edges = [(steps, 0 * steps), (1 + 0 * steps, steps), (1 - steps, 1 + 0 * steps), (0 * steps, 1 - steps)]
    inner = (0.5 + (side - 1) * halton_points(20_000 - 4 * side)) / side
    x = np.vstack([inner, *map(np.column_stack, edges)])
    exact = np.sin(3 * x[:, 0]) * np.cos(4 * x[:, 1])
    sides = np.r_[-25 * exact[: len(inner)], exact[len(inner) :]]
    boundary = eye_array(4 * side, len(x), k=len(inner))
    ours, peer = (
        rms(spsolve(vstack([laplacian(), boundary]).tocsc(), sides) - exact)
        for laplacian in _laplacians(x, inner, degree, settings.device)
    )
    work = f"Poisson's equation on 20,000 nodes, degree {degree}"
    return {"Work": work, "Our error": ours, "Peer's error": peer, "Ratio": ours / peer}


def _training(settings: Settings) -> Row:
    sites, queries = torch.tensor(settings.rng(34).random((2, 500, 2)), device=settings.device)
    y = torch.sin(5 * sites[:, 0]) * sites[:, 1]

    def ours(x: Tensor, epsilon: Tensor) -> Tensor:
        return rt.fit(x, y, kernel="gaussian", epsilon=epsilon, smoothing=1e-3, degree=-1)(queries)

    def plain(x: Tensor, epsilon: Tensor) -> Tensor:
        def kernel(points: Tensor) -> Tensor:
            return torch.exp(-((epsilon * torch.cdist(points, x)) ** 2))

        return kernel(queries) @ torch.linalg.solve(kernel(x) + 1e-3 * torch.eye(500).to(x), y)

    def step(predict: Callable[[Tensor, Tensor], Tensor]) -> tuple[Tensor, ...]:
        inputs = sites.clone().requires_grad_(), sites.new_tensor(5.0, requires_grad=True)
        return torch.autograd.grad(predict(*inputs).square().mean(), inputs)

    torch.testing.assert_close(step(ours), step(plain), rtol=1e-4, atol=1e-7)
    work = "Forward and backward, 500 points, against torch.linalg.solve"
    return _compared(work, partial(step, ours), partial(step, plain), 3 * settings.repeats, calls=5)
