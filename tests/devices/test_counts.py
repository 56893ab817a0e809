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
def test_a_query_never_waits(programs, card, rng, route):
    x = rng.random((200, 2))
    model = rt.fit(x, franke(x), kernel="matern_c2", epsilon=5.0, **route, device="cuda")
    query = torch.from_numpy(x[:1]).cuda()
    for ask in (model, model.gradient):
        ask(query)
        answer, counts = counted(card, lambda ask=ask: ask(query))
        assert answer.is_cuda and counts[1:] == (0, 0) and 2 * counts.operations <= 23, counts


@pytest.mark.filterwarnings("ignore:Row 7 differs grossly")
@pytest.mark.parametrize("job", ["exact", "noisy", "mistyped", "with a hole"])
def test_patches_read_nothing_of_the_size_of_the_data(card, rng, monkeypatch, job):
    # Samples of a fixed size are read too. They are made smaller here, so that the data need not be large.
    monkeypatch.setattr("rbf_torch.recipes.gaps._ANCHORS", 200)
    x = rng.random((50_000, 2))
    x = x[np.linalg.norm(x - 0.5, axis=1) > 0.3] if job == "with a hole" else x
    y = (
        franke(x)
        + 0.001 * rng.standard_normal(len(x)) * (job == "noisy")
        + (np.arange(len(x)) == 7) * (job == "mistyped")
    )
    options = {"smoothing": "auto"} if job == "noisy" else {}
    options |= {} if job == "with a hole" else {"kernel": "matern_c2"}
    x, y = torch.from_numpy(x).cuda(), torch.from_numpy(y).cuda()
    model = rt.fit(x, y, **options)
    values, std = model(x), model.std(x[:3000])
    assert model.report.method == "patches" and values.is_cuda and std.is_cuda
    assert card.longest_read < len(x)
    assert (values - y).abs().max() < 0.01 and (std < 0.01).all()
