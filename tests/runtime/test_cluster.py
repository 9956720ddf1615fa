"""The Dask executor, on real clusters that these tests start on loopback."""

import operator
import os
import signal
import socket
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import habsmc
from habsmc.engines.events.samplers.classic import Classic
from habsmc.engines.simulating import simulate
from habsmc.forecasting.backtest.rolling import run_backtest
from habsmc.mcmc.chains import run_chains
from habsmc.runtime import cluster
from habsmc.runtime.cluster import open_executor
from habsmc.runtime.errors import HabsmcWarning, InputError, warn
from habsmc.runtime.executors import SERIAL, Threads
from habsmc.study.distributions import about
from habsmc.study.problem import make_problem
from tests.builders import START, build_study
from tests.field_cases import CALM, simulated_rows, weekly_study
from tests.ocean_models import write_model, write_points
from tests.toxin_cases import simulated

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "silence_logs": 50}
LOOPBACK["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}  # any free port


@pytest.fixture(scope="module")
def workers():
    with distributed.LocalCluster(n_workers=2, **LOOPBACK) as started:
        yield started


@pytest.fixture
def executor(workers):
    workers.wait_for_workers(2, timeout=60)
    with open_executor(scheduler=workers.scheduler_address) as opened:
        yield opened


@pytest.fixture(scope="module")
def study():
    known = {"alpha": 0.5, "beta": 0.8, "tau": 2, "delta": 0.1, "onset_rate": 0.2}
    return simulate(build_study(0.7 * np.eye(8) + 0.2 * np.eye(8, k=1), **known), steps=30).study


def run_or_die(victim, function, item):
    result = function(item)
    if os.getpid() == victim:
        os.kill(victim, signal.SIGKILL)
    return result


class Killing:
    """In the second round of tasks, one worker is killed before it can hand in its result."""

    def __init__(self, executor, victim):
        self.executor, self.victim, self.rounds = executor, victim, 0

    def map(self, function, items):
        self.rounds += 1
        return self.executor.map(
            partial(run_or_die, self.victim if self.rounds > 1 else None, function), items
        )


@pytest.fixture
def by_value():
    """Workers cannot import this module, just as they cannot import a user's script."""
    import cloudpickle

    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    yield
    cloudpickle.unregister_pickle_by_value(sys.modules[__name__])


def test_chains_are_identical_although_a_worker_is_killed(workers, executor, study, by_value):
    sampler, victim = Classic(make_problem(study), 3), workers.workers[0].pid
    local = run_chains(sampler, 5, SERIAL, draws=1500)
    remote = run_chains(sampler, 5, Killing(executor, victim), draws=1500)
    assert not psutil.pid_exists(victim)
    assert np.array_equal(remote.latent, local.latent)
    np.testing.assert_equal(remote.stats, local.stats)


@pytest.mark.filterwarnings("ignore::habsmc.runtime.errors.HabsmcWarning")
def test_a_backtest_is_identical(executor, study):
    local, remote = (
        run_backtest(study, START + np.timedelta64(22, "D"), 2, seed=3, executor=one)
        for one in (SERIAL, executor)
    )
    assert len(local.forecasts) > 10
    pd.testing.assert_frame_equal(remote.forecasts, local.forecasts, check_exact=True)
    pd.testing.assert_frame_equal(remote.scores, local.scores, check_exact=True)


def field_study():
    return weekly_study(3, simulated_rows(3, 10, 1, **CALM), **CALM | {"tau": about(4, 1), "onset_rate": 0.3})


@pytest.mark.filterwarnings("ignore::habsmc.runtime.errors.HabsmcWarning")
@pytest.mark.parametrize("made", [field_study, lambda: simulated(12, "AB").study], ids=["field", "toxin"])
def test_a_fit_runs_on_the_workers_and_is_identical(workers, made, monkeypatch):
    local = habsmc.fit(made(), draws=20, threads=1)
    monkeypatch.setattr(Threads, "map", None)
    remote = habsmc.fit(made(), draws=20, scheduler=workers.scheduler_address)
    assert len(np.unique(local.draws[local.summary.index[0]])) > 10
    np.testing.assert_equal(remote.draws, local.draws)


def test_a_worker_keeps_blas_to_one_thread(workers, executor):
    def set_three():
        with ThreadPoolExecutor(1) as pool:  # a thread that sets it and lives on would keep control of it
            pool.submit(threadpool_limits, 3, "blas").result()
        return threadpool_info()

    with distributed.Client(workers, set_as_default=False) as client:
        before = next(iter(client.run(set_three).values()))
    (during,) = executor.map(operator.call, [threadpool_info])
    for libraries, threads in ((before, 3), (during, 1)):
        assert all(each["num_threads"] == threads for each in libraries if each["user_api"] == "blas")


def test_a_workers_warnings_reach_the_user_each_time(executor):
    for _ in range(3):
        with pytest.warns(HabsmcWarning, match="Take care"):
            list(executor.map(warn, ["Take care"]))
    with pytest.warns(UserWarning, match="From a library"):
        list(executor.map(warnings.warn, ["From a library"]))


def test_a_large_argument_is_sent_once(executor, monkeypatch):
    sent, submit = [], distributed.Client.submit

    def counting(client, function, *arguments, **options):
        sent.extend(len(argument) for argument in arguments if isinstance(argument, bytes))
        return submit(client, function, *arguments, **options)

    monkeypatch.setattr(distributed.Client, "submit", counting)
    large = np.arange(100_000.0)
    for _ in range(3):
        assert list(executor.map(partial(np.take, large), range(10))) == list(range(10))
    assert large.nbytes < sum(sent) < 1.1 * large.nbytes


def test_a_closure_runs_where_its_memory_is(executor):
    filled = np.zeros(3)
    list(executor.map(lambda index: filled.put(index, 1), range(3)))
    assert filled.all()


def test_a_tasks_error_reaches_the_caller(executor):
    with pytest.raises(InputError, match="no samples"):
        list(executor.map(make_problem, [build_study([[1.0]])]))


def test_another_version_on_the_workers_is_refused(workers, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "99")
    with (
        pytest.raises(InputError, match="Install habsmc 99"),
        open_executor(scheduler=workers.scheduler_address),
    ):
        pass


def test_a_scheduler_without_workers_or_one_that_is_lost_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "WORKER_SECONDS", 0.2)
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as empty:
        with pytest.raises(InputError, match="no workers"), open_executor(scheduler=empty.scheduler_address):
            pass

        def items():
            yield -1
            empty.close()

        client = distributed.Client(empty.scheduler_address, timeout=1)
        with client, pytest.raises(InputError, match="scheduler was lost"):
            list(cluster.Cluster(client, SERIAL).map(abs, items()))


def test_an_unreachable_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match=f"Could not reach.*{address}"), open_executor(scheduler=address):
            pass


def test_only_a_scheduler_needs_the_extra(monkeypatch, workers):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with open_executor(threads=3) as local:
        assert local == Threads(3)
    with (
        pytest.raises(InputError, match=r"habsmc\[dask\]"),
        open_executor(scheduler=workers.scheduler_address),
    ):
        pass


def test_transport_on_a_cluster_equals_that_on_threads(workers, tmp_path):
    currents = write_model(tmp_path / "a.nc", "regular", lambda points, time: 0.05, hours=range(0, 73, 12))
    sites, options = write_points(tmp_path / "sites.csv", Up=-12, Down=12), {"particles": 64, "cell_km": 6}
    workers.wait_for_workers(2, timeout=60)
    remote = habsmc.transport(currents, sites, scheduler=workers.scheduler_address, **options).table
    assert remote["date"].nunique() == 3 and (remote["source"] != remote["destination"]).any()
    pd.testing.assert_frame_equal(remote, habsmc.transport(currents, sites, threads=1, **options).table)
