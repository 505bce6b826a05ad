"""A point is blamed only for what it did, and nothing that was paid for is lost."""

import multiprocessing
import os
import random
import sys
import threading
import time
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster

from torchkrig import Optimizer, minimize, trial_id

BOX = [(0.0, 1.0)] * 2
FORK = multiprocessing.get_context("fork")


def bowl(x):
    return float(np.square(x - 0.3).sum())


def crashing(x):
    if x[0] > 0.75:
        os._exit(1)
    time.sleep(0.05)
    return bowl(x)


class Awkward(Exception):
    def __init__(self, code, text):  # Such an error cannot be unpickled.
        super().__init__(f"{code} {text}")


def unruly(x):
    if x[0] > 0.75:
        raise Awkward(7, "no licence")
    return sys.exit(3) if x[0] < 0.25 else bowl(x)


class Scripted(Executor):
    """Runs at once, unless ``mishap`` of the number of the call gives an error or "cancel"."""

    def __init__(self, mishap):
        self.mishap, self.calls = mishap, 0

    def submit(self, fn, *arguments):
        future, self.calls = Future(), self.calls + 1
        if (mishap := self.mishap(self.calls)) == "cancel":
            future.cancel()
        elif mishap:
            future.set_exception(mishap)
        else:
            future.set_result(fn(*arguments))
        return future


def design(budget=8, **options):
    return {"bounds": BOX, "budget": budget, "initial": budget, "seed": 0} | options


@pytest.mark.parametrize("mishap", ["cancel", ConnectionError("lost"), BrokenExecutor()])
def test_a_mishap_of_the_executor_is_tried_again_and_costs_nothing(mishap):
    executor = Scripted(lambda call: call % 3 == 1 and mishap)
    result = minimize(bowl, **design(executor=executor, batch_size=2))
    assert (result.nfev, result.errors) == (8, {})
    assert sorted(map(tuple, result.X)) == sorted(map(tuple, minimize(bowl, **design()).X))


def test_work_that_is_always_cancelled_stops_the_run_with_the_cause():
    with pytest.raises(CancelledError, match="cancelled") as caught:
        minimize(bowl, **design(executor=Scripted(lambda call: call > 2 and "cancel")))
    assert (caught.value.result.nfev, caught.value.result.errors) == (2, {})


def test_a_fun_that_cannot_be_sent_spends_no_budget(tmp_path):
    options = design(journal=tmp_path / "run")
    minimize(bowl, **options | {"budget": 3})
    with ProcessPoolExecutor(1, FORK) as pool, pytest.raises(Exception, match="pickle") as caught:
        minimize(lambda x: bowl(x), **options, executor=pool, batch_size=2)
    assert caught.value.result.nfev == 3
    assert minimize(bowl, **options).errors == {}


def test_a_pool_that_is_shut_down_meanwhile_ends_the_run():
    with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError, match="shutdown") as caught:
        minimize(
            lambda x: time.sleep(0.05) or 1.0,
            **design(executor=pool, batch_size=4),
            callback=lambda result: pool.shutdown(wait=False, cancel_futures=True),
        )
    assert caught.value.result.nfev in (1, 2) and not caught.value.result.errors


@pytest.mark.parametrize("workers", [1, 3])
def test_only_the_points_that_kill_a_worker_twice_fail(workers):
    with ProcessPoolExecutor(workers, FORK) as pool:
        result = minimize(crashing, **design(executor=pool, batch_size=workers))
    assert result.nfev == len(np.unique(result.X, axis=0)) == 8
    assert list(result.errors) == np.flatnonzero(result.X[:, 0] > 0.75).tolist() != []
    assert (
        not multiprocessing.active_children()
        or time.sleep(1)
        or not multiprocessing.active_children()
    )


def test_a_pool_that_cannot_be_replaced_gets_further_on_each_rerun(tmp_path):
    reruns = 0
    while reruns < 6:
        try:
            with ProcessPoolExecutor(1, FORK, initializer=int) as pool:
                result = minimize(crashing, **design(executor=pool, journal=tmp_path / "run"))
            break
        except BrokenExecutor:
            reruns += 1
    assert reruns in (3, 4) and result.nfev == 8
    assert list(result.errors) == np.flatnonzero(result.X[:, 0] > 0.75).tolist()


def test_errors_that_would_break_a_pool_are_the_points_own():
    with ProcessPoolExecutor(1, FORK) as pool:
        result = minimize(unruly, **design(executor=pool))
    assert sorted(result.errors.values()) == ["Awkward: 7 no licence"] * 2 + ["SystemExit: 3"] * 2


@pytest.mark.parametrize("batch_size", [1, 3])
def test_an_outage_halfway_stops_the_run_and_costs_nothing_on_resuming(batch_size, tmp_path):
    calls, options = [], design(30, journal=tmp_path / "run", batch_size=batch_size)

    def fun(x):
        calls.append(tuple(x))
        if len(calls) > 10:
            raise OSError("licence server is down")
        return bowl(x)

    with ThreadPoolExecutor(batch_size) as pool, pytest.raises(OSError, match="licence"):
        minimize(fun, **options, executor=pool)
    assert 19 <= len(calls) <= 18 + batch_size and calls[-1] in calls[:10]
    result = minimize(bowl, **options)
    assert result.errors == {} and sorted((30 * result.X[:, 0]).astype(int)) == list(range(30))


def test_failures_in_a_row_stand_if_a_good_point_still_works():
    initial = [[0.1, 0.1]] + [[0.9, i / 9] for i in range(9)]
    result = minimize(lambda x: bowl(x) if x[0] < 0.5 else None, BOX, budget=11, initial=initial)
    assert len(result.errors) == 9 and (result.X == 0.1).all(1).sum() == 2


@pytest.mark.parametrize("typo", [lambda x: x.summ(), lambda x: None, lambda x: (1, 2)])
def test_after_a_typo_the_mended_run_is_as_good_as_new(typo, tmp_path):
    with pytest.raises((AttributeError, ValueError)):
        minimize(typo, **design(journal=tmp_path / "run"))
    mended = minimize(bowl, **design(journal=tmp_path / "run"))
    assert sorted(map(tuple, mended.X)) == sorted(map(tuple, minimize(bowl, **design()).X))


def test_a_design_that_truly_fails_everywhere_does_not_wedge_the_journal(tmp_path):
    failing = {tuple(x) for x in minimize(bowl, **design()).X}
    options = design(journal=tmp_path / "run")
    for _ in range(2):
        with pytest.raises(ValueError, match="not finite"):
            minimize(lambda x: None if tuple(x) in failing else bowl(x), **options)
    assert minimize(lambda x: None if tuple(x) in failing else bowl(x), **options).errors == {}


def test_failures_of_a_run_that_was_killed_before_anything_worked_are_excused(tmp_path):
    options = design(journal=tmp_path / "run")
    minimize(lambda x: x.summ(), **options, callback=lambda result: result.nfev == 4)
    assert minimize(bowl, **options).errors == {}


def test_a_slow_success_is_awaited_before_quick_failures_stop_the_run():
    first, released = [], threading.Event()

    def fun(x):
        first.append(tuple(x))
        if len(first) == 9:
            threading.Timer(0.3, released.set).start()
        return float(released.wait(60)) if tuple(x) == first[0] else None

    with ThreadPoolExecutor(2) as pool:
        assert minimize(fun, **design(12, executor=pool, batch_size=2)).fun == 1


def test_a_full_disk_leaves_every_evaluation_exactly_once(tmp_path, monkeypatch):
    calls, path = [], tmp_path / "run"

    def full(descriptor):
        raise OSError("No space left on device")

    def fun(x):
        calls.append(tuple(x))
        time.sleep(0.05 * len(calls))
        return bowl(x)

    with (
        ThreadPoolExecutor(4) as pool,
        Optimizer(
            **design(executor=pool, batch_size=4, journal=path),
            callback=lambda result: monkeypatch.setattr(os, "fsync", full),
        ) as optimizer,
    ):
        with pytest.raises(OSError, match="No space") as caught:
            optimizer.run(fun)
        assert sorted(map(tuple, caught.value.result.X)) == sorted(calls)
        monkeypatch.undo()
    with Optimizer(BOX, journal=path) as again:
        assert sorted(map(tuple, again.result().X)) == sorted(calls)


@pytest.fixture
def dask(tmp_path):
    options = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": None,
        "processes": False,
    }
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=4, local_directory=str(tmp_path), **options
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
def test_dask_evaluates_each_replicate(dask):
    def fun(x):
        time.sleep(0.2)
        return random.SystemRandom().random()

    result = minimize(
        fun, BOX, budget=4, initial=[[0.5, 0.5]] * 4, executor=dask.get_executor(), batch_size=4
    )
    assert len(set(result.Y[:, 0])) == 4


@pytest.mark.slow
def test_dask_knows_the_trial_and_brings_back_a_tensor_with_a_graph(dask):
    def fun(x):
        return {"objective": trial_id() * torch.ones((), requires_grad=True)}

    result = minimize(fun, **design(3, executor=dask.get_executor()))
    assert result.Y[:, 0].tolist() == [0, 1, 2]


@pytest.mark.slow
def test_a_dask_client_that_closes_ends_the_run(dask):
    with pytest.raises(Exception, match="[Cc]lose|cancelled") as caught:
        minimize(
            lambda x: time.sleep(3 * x[0]) or 1.0,
            BOX,
            budget=3,
            initial=[[0.1, 0], [0.8, 0], [0.9, 0]],
            executor=dask.get_executor(),
            batch_size=3,
            callback=lambda result: dask.close(),
        )
    assert (caught.value.result.nfev, caught.value.result.errors) == (1, {})
