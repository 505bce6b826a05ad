"""A search leaves the process as it found it."""

import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
import torch
from botorch.acquisition import qUpperConfidenceBound
from botorch.models import SingleTaskGP
from botorch.sampling import IIDNormalSampler

from torchkrig import AdaptiveKriging, Optimizer, minimize
from torchkrig.core import linalg, threads
from torchkrig.core.draws import Seeded

SQUARE = [(0, 1)] * 2
KINDS = {
    "default": {"batch_size": 2},
    "objectives": {"num_objectives": 2, "noisy": True},
    "foreign": {"model": SingleTaskGP, "acquisition": qUpperConfidenceBound},
}


def search(kind, seed=0, **options):
    def fun(x):
        return np.sin(5 * x)[: KINDS[kind].get("num_objectives", 1)] + x.sum()

    return minimize(fun, SQUARE, budget=10, initial=7, seed=seed, **KINDS[kind] | options)


@pytest.mark.parametrize("kind", KINDS)
def test_another_thread_keeps_its_random_stream_its_filters_and_its_threads(kind):
    done, drawn, filters = threading.Event(), [], []
    before = list(warnings.filters)

    def watch():
        while not done.wait(0.002):
            drawn.append(torch.rand(()))
            filters.append(list(warnings.filters) == before)

    torch.manual_seed(123)
    (watcher := threading.Thread(target=watch)).start()
    try:
        search(kind).model.predict([0.5, 0.5])
    finally:
        done.set()
        watcher.join()
    torch.manual_seed(123)
    assert len(drawn) > 10 and drawn == [torch.rand(()) for _ in drawn]
    assert list(warnings.filters) == before
    assert all(filters) or kind == "foreign"  # BoTorch's own fitting swaps them.


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_searches_in_threads_each_repeat_by_their_seed(kind):
    alone, before = [search(kind, seed).X for seed in range(3)], list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda seed: search(kind, seed).X, range(3)))
    assert np.array_equal(alone, together) and list(warnings.filters) == before


@pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning")
def test_a_sampler_that_reseeds_torch_gives_the_same_run_beside_an_idle_thread():
    def criterion(model):
        return qUpperConfidenceBound(model, 2.0, sampler=IIDNormalSampler(torch.Size([4])))

    def asked():
        X = np.random.default_rng(0).random((6, 2))
        initial = X, np.sin(9 * X).sum(1)
        return Optimizer(SQUARE, initial=initial, acquisition=criterion, seed=0).ask()

    alone, done = asked(), threading.Event()
    idle = threading.Thread(target=done.wait)
    idle.start()
    try:
        np.testing.assert_allclose(asked(), alone, atol=1e-9)
    finally:
        done.set()
        idle.join()


def test_openblas_has_one_thread_in_a_step_unless_another_thread_may_need_it():
    blas = threadpoolctl.ThreadpoolController().select(internal_api="openblas")

    def threads_in_a_step():
        def constraint(x):
            seen.append(max(pool["num_threads"] for pool in blas.info()))
            return x[0] - 2

        seen, X = [], np.random.default_rng(0).random((6, 2))
        Optimizer(SQUARE, initial=(X, X.sum(1)), known_constraints=constraint, seed=0).ask()
        return seen[-1]

    with blas.limit(limits=2):
        is_alone = all(t.daemon or t is threading.current_thread() for t in threading.enumerate())
        assert threads_in_a_step() == (1 if is_alone else 2)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(int).result()
            assert threads_in_a_step() == 2
        assert {pool["num_threads"] for pool in blas.info()} == {2}


def test_a_seeded_block_has_the_draws_of_that_seed_and_moves_no_generator():
    def draws():
        like = torch.empty(3)
        return [
            torch.rand(2),
            torch.randn_like(like),
            like.exponential_(),
            torch.randperm(5),
            torch.distributions.Gamma(2, 1).sample(),
        ]

    before = torch.get_rng_state()
    with Seeded(7):
        own = draws()
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(7)
    assert all(map(torch.equal, own, draws()))


def test_threads_follow_the_size_of_the_work_in_this_thread_alone(monkeypatch):
    seen, factorise = set(), linalg.torch.linalg.cholesky_ex

    def watched(K):
        seen.add(torch.get_num_threads())
        return factorise(K)

    def used(work):
        seen.clear()
        work()
        return set(seen)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", watched)
    X = torch.rand(400, 2, dtype=torch.float64)
    torch.set_num_threads(2)
    try:
        assert used(AdaptiveKriging(X[:60], X[:60, 0].sin()).fit) == {1}
        assert used(Optimizer(SQUARE, initial=(X[:60], X[:60, 0].sin())).ask) == {1}
        assert used(AdaptiveKriging(X, X[:, 0], submodels="modes", noise=0.1).fit) == {2}
        with threads.threads_for(0), ThreadPoolExecutor(1) as pool:
            assert (torch.get_num_threads(), pool.submit(torch.get_num_threads).result()) == (1, 2)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)


FORKING = """
import multiprocessing, numpy as np, torch
from concurrent.futures import ProcessPoolExecutor
from torchkrig import minimize

def fun(x):
    return float((torch.ones(400_000) * x[0]).sin().mean() + x[1] ** 2)

torch.set_num_threads(2)
X = np.random.default_rng(0).random((10, 2))
initial = X, [fun(x) for x in X]  # This starts OpenMP's threads.
with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    print(minimize(fun, [(0, 1)] * 2, budget=12, initial=initial, executor=pool, seed=0).nfev)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and GNU timeout")
def test_a_pool_that_forks_after_threaded_work_does_not_hang():
    command = ["timeout", "120", sys.executable, "-c", FORKING]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.stdout == "12\n", run.stderr


SPAWNING = """
import multiprocessing, threading, torchkrig

torchkrig.minimize(sum, [(0, 1)] * 2, budget=6, initial=5, progress=True)
print(multiprocessing.get_start_method(allow_none=True), threading.active_count())
"""


@pytest.mark.slow
def test_the_progress_bar_leaves_no_thread_and_no_choice_of_start_method():
    command = [sys.executable, "-c", SPAWNING]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.stdout == "None 1\n", run.stderr
