"""Dask, where the client and the workers may each have a GPU or none."""

import io
import pickle
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from reference import smooth

import rbf_torch as rt
from rbf_torch.routes.parcels import Parcel

distributed = pytest.importorskip("distributed")

X = np.random.default_rng(0).random((240, 2))
GIVEN = {"kernel": "matern_c2", "epsilon": 8.0}
WORK = {
    "patches": lambda **own: [rt.fit(X, smooth(X), method="patches", **GIVEN, **own)],
    "neighbors": lambda **own: rt.fit_many([(X, smooth(X))], method="neighbors", **GIVEN, **own),
    "least_squares": lambda **own: [rt.fit(X, smooth(X), centers=30, **GIVEN, **own)],
    "fit_many": lambda **own: rt.fit_many([(X[:n], smooth(X[:n])) for n in (40, 42, 90)], **GIVEN, **own),
    "fit_many_patches": lambda **own: rt.fit_many([(X, smooth(X))], method="patches", **GIVEN, **own),
}


class Machine(ThreadPoolExecutor):
    """A worker's thread, with a card or none."""

    emulator = card = None

    def submit(self, function, *args, **kwargs):
        def run():
            with self.emulator.plugged_in(self.card) if self.card else nullcontext():
                return function(*args, **kwargs)

        return super().submit(run)


@pytest.fixture(scope="module")
def client_and_machine():
    machine, options = (
        Machine(1),
        {
            "processes": False,
            "protocol": "tcp://",
            "scheduler_port": 0,
            "dashboard_address": None,
            "host": "127.0.0.1",
        },
    )
    with (
        distributed.LocalCluster(1, threads_per_worker=1, executor=machine, **options) as own,
        distributed.Client(own) as client,
    ):
        yield client, machine


@pytest.mark.parametrize("work", WORK.values(), ids=WORK)
@pytest.mark.parametrize(
    ("here", "there", "device"),
    [(True, False, "cuda"), (False, True, None), (True, True, "cuda"), (True, True, "cpu")],
)
def test_any_mix_of_devices(emulator, client_and_machine, monkeypatch, work, here, there, device):
    client, machine = client_and_machine
    machine.emulator, machine.card = emulator, emulator.Card() if there else None
    expected, travelled, pack = [model(X / 2) for model in work(device="cpu")], [], Parcel.__init__

    class Wire(pickle.Pickler):
        def reducer_override(self, value):
            if isinstance(value, torch.Tensor):
                travelled.append(emulator.is_on_card(value))
            return NotImplemented

    def packed(parcel, value):
        Wire(io.BytesIO()).dump(value)
        pack(parcel, value)

    monkeypatch.setattr(Parcel, "__init__", packed)
    with emulator.plugged_in(emulator.Card()) if here else nullcontext():
        models = work(client=client, device=device)
        assert {model.points.device.type for model in models} == {device or "cpu"}
        assert_allclose([model(X / 2) for model in models], expected, atol=1e-8)
    assert travelled and not any(travelled)
    if there:
        assert (machine.card.counted().operations > 0) == (device != "cpu")
