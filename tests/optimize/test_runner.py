"""Evaluations on threads, on processes and on a local Dask cluster."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy.spatial.distance import pdist

from torchkrig import Optimizer, minimize

SQUARE = [(-1.0, 1.0)] * 2
FORK = multiprocessing.get_context("fork")


def bowl(x):
    if x[1] > 0.8:
        raise ArithmeticError("diverged")
    return float(np.square(x - 0.3).sum())


def crash(x):
    os._exit(1)


def test_a_process_pool():
    with ProcessPoolExecutor(2, FORK) as pool:
        result = minimize(bowl, SQUARE, budget=22, initial=10, executor=pool, batch_size=3, seed=0)
    assert result.nfev == 22 and result.fun < 0.01 and pdist(result.X).min() > 1e-6
    assert set(result.errors.values()) == {"ArithmeticError: diverged"}


def test_a_broken_pool_stops_the_run_and_blames_no_point():
    with ProcessPoolExecutor(1, FORK) as pool, pytest.raises(BrokenExecutor) as caught:
        minimize(crash, SQUARE, budget=9, initial=([[0, 0]], [1]), executor=pool)
    assert (caught.value.result.nfev, caught.value.result.errors) == (1, {})


def test_a_free_worker_gets_a_point_while_another_is_busy():
    initial, released, busy, most = (
        np.array([[0.5, 0.5], [0, 0], [-0.5, 0.2]]),
        threading.Event(),
        [],
        [],
    )

    def fun(x):
        busy.append(1)
        most.append(len(busy))
        if x[0] == 0.5:
            assert released.wait(60)
        elif len(most) == 7:
            released.set()
        busy.pop()
        return float(x @ x)

    with ThreadPoolExecutor(5) as pool:
        result = minimize(
            fun, SQUARE, budget=7, initial=initial, executor=pool, batch_size=2, seed=0
        )
    assert max(most) == 2 and not result.errors
    assert np.array_equal(result.X[:3], initial)


@pytest.mark.parametrize("raises", [False, True])
def test_stopping_waits_for_what_is_in_flight(raises, tmp_path):
    started, stopped = [], threading.Event()

    def fun(x):
        started.append(x)
        return 1.0 if len(started) == 3 else float(stopped.wait(60))

    def callback(result):
        stopped.set()
        return 1 / (not raises)

    with ThreadPoolExecutor(3) as pool, pytest.raises(ZeroDivisionError) if raises else pool:
        minimize(
            fun,
            SQUARE,
            budget=9,
            executor=pool,
            batch_size=3,
            callback=callback,
            journal=tmp_path / "run",
        )
    assert Optimizer(SQUARE, journal=tmp_path / "run").nfev == len(started) == 3


@pytest.fixture
def interruptible():
    """A background job inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_keeps_what_is_done_and_does_not_wait(interruptible):
    calls, released = [], threading.Event()

    def fun(x):
        calls.append(x)
        if len(calls) == 4:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            released.wait(60)
        return float(x @ x)

    with ThreadPoolExecutor(1) as pool:
        result = minimize(fun, SQUARE, budget=9, executor=pool)
        released.set()
    assert (result.message, result.nfev) == ("interrupted", 3)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    marker = tmp_path / "killed"

    def fun(x):
        if x[0] > 0.5 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return float(((x - 0.3) ** 2).sum())

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        result = minimize(
            fun, SQUARE, budget=16, initial=8, executor=client.get_executor(), batch_size=2, seed=0
        )
    assert marker.exists()
    assert (result.nfev, result.errors) == (16, {})
    assert result.fun < 0.01
