import pickle
import threading
import time

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from reference import smooth

import rbf_torch as rt
from rbf_torch.datasets import franke


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (6000, {"kernel": "matern_c2"}),
        (70_000, {"centers": 60, "kernel": "gaussian", "epsilon": 5}),
        (500, {"method": "iterative", "kernel": "gaussian", "epsilon": 5, "smoothing": 0.01}),
    ],
)
def test_a_spread_fit_equals_the_local_one(count, options, client, rng):
    x, queries, before = rng.random((count, 2)), rng.random((50, 2)), tasks_done(client)
    spread, local = (rt.fit(x, franke(x), client=own, **options) for own in (client, None))
    assert tasks_done(client) > before + 1
    assert_allclose(spread(queries), local(queries), atol=1e-8)


@pytest.mark.filterwarnings("error:Sending large graph")
def test_large_data_stays_out_of_the_graph(client, rng):
    x = rng.random((3000, 2))
    y, options = franke(x)[:, None] * np.arange(60), {"method": "patches", "kernel": "cubic"}
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1.2 MB"}):
        assert_allclose(rt.fit(x, y, client=client, **options)(x), y, atol=1e-6)


def test_fit_many_equals_the_local_one_and_brings_its_warnings(client, rng):
    datasets = [(x, smooth(x)) for x in (rng.random((n, 2)) for n in (30, 80, 33, 75, 31))]
    datasets[3] = datasets[3][0], rng.random(75)
    with pytest.warns(rt.FitWarning, match="Data set 3"):
        spread = rt.fit_many(datasets, kernel="matern_c2", client=client)
    with pytest.warns(rt.FitWarning, match="Data set 3"):
        local = rt.fit_many(datasets, kernel="matern_c2")
    for remote, own in zip(spread, local, strict=True):
        assert_allclose(remote(datasets[0][0]), own(datasets[0][0]), atol=1e-6)
        assert len(remote.report.trials) == len(own.report.trials)


def test_a_model_predicts_the_same_in_a_spawned_process(client, rng, route):
    x = rng.random((150, 2))
    model = rt.fit(x, smooth(x), kernel="matern_c2", epsilon=5.0, **route)
    assert_allclose(
        client.submit(lambda data: pickle.loads(data)(x / 2), pickle.dumps(model)).result(), model(x / 2)
    )


def kill_one_at_work(client):
    victim, stopped = next(iter(client.nthreads())), []

    def stop_once_it_works():
        while not client.processing([victim])[victim]:
            time.sleep(0.01)
        stopped.append(client.processing([victim])[victim])
        next(
            nanny for nanny in client.cluster.workers.values() if nanny.worker_address == victim
        ).process.process._process.kill()

    threading.Thread(target=stop_once_it_works, daemon=True).start()
    return victim, stopped


def test_a_worker_lost_mid_run_costs_nothing(client, rng):
    datasets = [(x, franke(x)) for x in rng.random((48, 150, 2))]
    victim, stopped = kill_one_at_work(client)
    spread = rt.fit_many(datasets, kernel="matern_c2", client=client)
    assert stopped
    assert victim not in client.nthreads()
    queries = rng.random((9, 2))
    local = rt.fit_many(datasets, kernel="matern_c2")
    assert_allclose(
        np.array([model(queries) for model in spread]), [model(queries) for model in local], atol=1e-6
    )


def test_tiles_go_to_the_workers_and_one_may_be_lost(client, rng):
    client.wait_for_workers(2, 60)
    x, options = rng.random((400_000, 2)), {"kernel": "inverse_multiquadric"}
    victim, stopped = kill_one_at_work(client)
    spread, local = (rt.fit(x, franke(x), client=own, **options) for own in (client, None))
    assert stopped and victim not in client.nthreads()
    for name, value in local.state_dict().items():
        assert_array_equal(spread.state_dict()[name], value)


def test_neighbours_say_that_they_ignore_the_cluster(client, rng):
    x = rng.random((200, 2))
    with pytest.warns(rt.FitWarning, match="ignores client="):
        rt.fit(x, franke(x), kernel="cubic", method="neighbors", client=client)


def test_shared_parameters_reach_the_workers(client, rng):
    datasets = [(x, smooth(x)) for x in (rng.random((n, 2)) for n in (30, 80, 33, 75))]
    remote, local = (rt.summary(rt.fit_many(datasets, shared=True, client=own)) for own in (client, None))
    assert remote.epsilon.nunique() == 1 and remote.epsilon.equals(local.epsilon)
