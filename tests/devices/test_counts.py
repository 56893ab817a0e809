"""Launches, waits and uploads, against half of the first release's. They are exact, so they can be tests."""

import numpy as np
import pytest
import torch

import rbf_torch as rt
from rbf_torch.datasets import franke


def counted(card, work):
    card.counted()
    return work(), card.counted()


def test_tuning_1000_points(card, rng):
    x = rng.random((1000, 2))
    _, counts = counted(card, lambda: rt.fit(x, franke(x), device="cuda"))
    assert (2 * np.array(counts) <= [2345, 74, 31]).all(), counts


@pytest.mark.parametrize("members", [24, 64])  # the benchmark counts 256
def test_a_batch_and_the_same_data_sets_one_by_one(card, rng, members):
    x = torch.from_numpy(rng.random((members, 100, 2))).cuda()
    y = torch.from_numpy(franke(x)).cuda()
    _, batch = counted(card, lambda: rt.fit(x, y))
    models, many = counted(card, lambda: rt.fit_many(zip(x, y, strict=True)))
    assert (2 * np.array(batch) <= [3755, 103, 71]).all(), batch
    assert len({model.kernel for model in models}) > 1
    assert many.reads <= batch.reads + 2, (many, batch)


@pytest.mark.parametrize("route", [{"method": "dense"}, {"centers": 30}, {"method": "patches"}], ids=str)
def test_a_query_never_waits(card, rng, route):
    x = rng.random((200, 2))
    model = rt.fit(x, franke(x), kernel="matern_c2", epsilon=5.0, **route, device="cuda")
    query = torch.from_numpy(x[:1]).cuda()
    for ask in (model, model.gradient):
        ask(query)
        answer, counts = counted(card, lambda ask=ask: ask(query))
        assert answer.is_cuda and counts[1:] == (0, 0) and 2 * counts.operations <= 23, counts
