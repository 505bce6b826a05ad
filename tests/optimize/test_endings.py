"""What is kept, and who is blamed, however an evaluation or the whole process ends."""

import errno
import json
import os
import signal
import sys
import threading
import time
from collections import Counter, OrderedDict, namedtuple
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch

from tests.optimize.test_blame import BOX, FORK, Scripted, bowl, design
from torchkrig import Choice, Optimizer, Real, minimize, trial_id

POINTS = [[0.1, 0.1], [0.2, 0.2], [0.9, 0.9], [0.3, 0.3], [0.4, 0.4]]
Pair = namedtuple("Pair", ["constraint0", "objective"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "journal"


def evaluations_in(path):
    records = [json.loads(line) for line in path.read_text().splitlines()]
    return [record for record in records if "x" in record]


def in_a_child(fun, threads, **options):
    """Run a search in a process of its own, and return its exit code."""

    def search():
        pool = ThreadPoolExecutor(threads) if threads else None
        minimize(fun, **options, executor=pool, batch_size=threads or 1)

    child = FORK.Process(target=search)
    child.start()
    child.join()
    return child.exitcode


class Busy(Optimizer):
    """Its third proposal lets the first two evaluations end, in reverse, and then goes on."""

    def start(self, path, second, then):
        self.gates = [threading.Event(), threading.Event()]
        self.path = path
        self.then = then

        def fun(x):
            if trial_id() < 2:
                assert self.gates[trial_id()].wait(30)
            return second() if trial_id() == 1 else bowl(x)

        return self.run(fun)

    def ask(self, *arguments, **options):
        if len(self.trials) == 2:
            for count, gate in enumerate(reversed(self.gates), start=1):
                gate.set()
                deadline = time.monotonic() + 10
                while self.path.read_text().count('"x"') < count:
                    assert time.monotonic() < deadline
                    time.sleep(0.001)
            self.then()
        return super().ask(*arguments, **options)


@pytest.mark.parametrize("second", [lambda: 7.0, lambda: None, lambda: 1 / 0])
def test_an_evaluation_is_journalled_once_while_the_search_is_busy(second, path):
    with (
        ThreadPoolExecutor(3) as pool,
        Busy(**design(4, executor=pool, batch_size=3, journal=path)) as optimizer,
    ):
        result = optimizer.start(path, second, then=lambda: None)
    ids = [record["trial"] for record in evaluations_in(path)]
    assert ids[:2] == [1, 0]
    assert sorted(ids) == [0, 1, 2, 3]
    with Optimizer(BOX, journal=path) as again:
        np.testing.assert_array_equal(again.result().Y, result.Y)
        assert again.result().errors == result.errors


def test_a_failure_that_ctrl_c_may_have_caused_costs_nothing(path):
    def interrupt():
        raise KeyboardInterrupt

    with (
        ThreadPoolExecutor(3) as pool,
        Busy(**design(4, executor=pool, batch_size=3, journal=path)) as optimizer,
    ):
        result = optimizer.start(path, lambda: 1 / 0, then=interrupt)
    with Optimizer(BOX, journal=path) as again:
        assert result.nfev == again.nfev == 1
        assert result.errors == again.result().errors == {}


@pytest.mark.parametrize("seed", range(6))
def test_fun_sees_the_id_that_its_evaluation_is_recorded_under(seed, path):
    rng = np.random.default_rng(seed)
    mishaps = {int(call): BrokenExecutor() for call in rng.choice([1, 5, 9], 2)} | {3: "cancel"}
    executor = Scripted(mishaps.get) if seed else None
    # The failures in a row bring a control.
    initial = [[0.1, 0.1]] + [[0.9, i / 9] for i in range(9)]
    options = {"executor": executor, "batch_size": int(rng.integers(1, 4)), "journal": path}

    def fun(x):
        seen[trial_id()] = x.tolist()
        return 1.0 if x[0] < 0.5 else None

    seen = {}
    with Optimizer(BOX, budget=11, initial=initial, **options) as optimizer:
        optimizer.run(fun)
    assert len(seen) == 11
    assert seen == {record["trial"]: record["x"] for record in evaluations_in(path)}
    assert len(optimizer.pending) == 0
    assert trial_id() is None


def test_a_search_inside_fun_leaves_the_outer_id():
    def outer(x):
        minimize(lambda x: trial_id(), **design(3))
        return trial_id()

    assert minimize(outer, **design(2)).Y[:, 0].tolist() == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("threads", [0, 3])
def test_a_point_that_ends_the_process_twice_fails_and_no_other(threads, path):
    def fun(x):
        time.sleep(0.02 * threads)
        if x[0] > 0.8:
            os._exit(7)
        time.sleep(0.02 * threads)
        return bowl(x)

    options = {"bounds": BOX, "budget": 5, "initial": POINTS, "journal": path}
    assert [in_a_child(fun, threads, **options) for _ in range(3)] == [7, 7, 0]
    result = minimize(pytest.fail, **options)
    assert result.X.tolist() == POINTS
    assert list(result.errors) == [2]
    assert "ended twice" in result.errors[2]
    assert os.listdir(path.parent) == ["journal"]


@pytest.mark.slow
@pytest.mark.parametrize(("deaths", "failed"), [(1, []), (3, [2])])
def test_many_points_in_flight_first_get_another_try_side_by_side(deaths, failed, path):
    def together(x):
        all_five.wait(30)
        return bowl(x)

    def crash_together(x):
        together(x)
        return os._exit(7) if x[0] > 0.8 else time.sleep(30)

    def crash_alone(x):
        return os._exit(7) if x[0] > 0.8 else bowl(x)

    all_five = threading.Barrier(5)
    options = {"bounds": BOX, "budget": 5, "initial": POINTS, "journal": path}
    for fun in [crash_together, crash_together, crash_alone][:deaths]:
        assert in_a_child(fun, 5, **options) == 7
    assert in_a_child(crash_alone if failed else together, 5, **options) == 0
    assert list(minimize(pytest.fail, **options).errors) == failed


@pytest.mark.slow
def test_one_end_of_the_process_is_forgiven_and_a_deleted_journal_forgets_it(path):
    options = {"bounds": BOX, "budget": 5, "initial": POINTS, "journal": path}
    assert in_a_child(lambda x: os._exit(7), 0, **options) == 7
    path.unlink()
    assert in_a_child(lambda x: os._exit(7), 0, **options) == 7
    assert minimize(bowl, **options).errors == {}


@pytest.mark.slow
def test_a_point_with_an_inactive_input_is_known_again_after_a_crash(path):
    def fun(x):
        return x["height"] if x["kind"] == "rib" else os._exit(7)

    bounds = {"kind": Choice(["plain", "rib"]), "height": Real(1, 2, when={"kind": "rib"})}
    initial = [{"kind": "rib", "height": 1.5}, {"kind": "plain"}]
    options = {"bounds": bounds, "budget": 2, "initial": initial, "journal": path}
    assert [in_a_child(fun, 0, **options) for _ in range(3)] == [7, 7, 0]
    assert list(minimize(pytest.fail, **options).errors) == [1]


class Panic(BaseException):
    """Extensions that are written in Rust raise such errors."""


@pytest.mark.parametrize("kind", [SystemExit, Panic])
def test_a_first_exit_goes_through_and_a_second_is_the_points_failure(kind, path):
    calls = Counter()

    def fun(x):
        calls[x[0]] += 1
        if x[0] > 0.8:
            raise kind(2)
        return bowl(x)

    options = {"bounds": BOX, "budget": 5, "initial": POINTS, "journal": path}
    with pytest.raises(kind) as caught:
        minimize(fun, **options)
    assert caught.value.result.nfev == 2
    assert minimize(fun, **options).errors == {2: f"{kind.__name__}: 2"}
    assert calls == {0.1: 1, 0.2: 1, 0.9: 2, 0.3: 1, 0.4: 1}
    with ThreadPoolExecutor(1) as pool:
        assert list(minimize(fun, **options | {"journal": None}, executor=pool).errors) == [2]


@pytest.mark.parametrize("stop", [SystemExit, KeyboardInterrupt])
def test_an_end_that_a_signal_asked_for_blames_no_point(stop, path):
    def handler(number, frame):
        raise stop

    before = signal.signal(signal.SIGTERM, handler)
    try:
        for _ in range(3):
            try:
                minimize(lambda x: signal.raise_signal(signal.SIGTERM), **design(2, journal=path))
            except SystemExit:
                assert stop is SystemExit
    finally:
        signal.signal(signal.SIGTERM, before)
    assert len(path.read_text().splitlines()) == 1


def with_a_graph(x):
    return torch.tensor(x, requires_grad=True).square().sum()


def as_dict(x):
    return {"objective": with_a_graph(x), "constraint0": -with_a_graph(x).bfloat16()}


def as_ordered_dict(x):
    return OrderedDict(as_dict(x))


def as_named_tuple(x):
    return Pair(**as_dict(x))


def as_ragged_list(x):
    return [with_a_graph(x).reshape(1), -with_a_graph(x)]


def as_error(x):
    if x[0] > 0.5:
        raise ArithmeticError(with_a_graph(x))
    return 1, -1


@pytest.mark.parametrize(
    "fun", [as_dict, as_ordered_dict, as_named_tuple, as_ragged_list, as_error]
)
def test_tensors_come_back_from_a_process_in_any_container(fun):
    serial = minimize(fun, **design(2, num_constraints=1))
    with ProcessPoolExecutor(1, FORK) as pool:
        remote = minimize(fun, **design(2, num_constraints=1), executor=pool)
    np.testing.assert_array_equal(remote.Y, serial.Y)
    assert remote.errors == serial.errors


@pytest.mark.parametrize("closed", [True, False])
def test_a_journal_is_free_at_once_though_a_child_shares_its_file(closed, path):
    optimizer = Optimizer(BOX, journal=path)
    # A duplicate shares the lock, as a forked child's copy does.
    duplicate = os.dup(optimizer._journal._file._file.fileno())
    if closed:
        optimizer.close()
    del optimizer
    Optimizer(BOX, journal=path).close()
    os.close(duplicate)


def test_a_forked_child_leaves_the_journal_locked(path):
    with Optimizer(BOX, journal=path) as optimizer:
        child = FORK.Process(target=optimizer.close)
        child.start()
        child.join()
        with pytest.raises(RuntimeError, match="in use"):
            Optimizer(BOX, journal=path)


@pytest.mark.parametrize(
    ("code", "expected"),
    [(None, ["full"]), (errno.ENOTSUP, ["full", "fsync"]), (errno.EIO, ["full", "raised"])],
)
def test_macos_flushes_the_drive_where_it_can(code, expected, path, monkeypatch):
    fcntl = pytest.importorskip("fcntl")
    calls = []

    def control(descriptor, command):
        calls.append(command)
        if code:
            raise OSError(code, os.strerror(code))

    with Optimizer(BOX, journal=path) as optimizer, monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        patch.setattr(fcntl, "F_FULLFSYNC", "full", raising=False)
        patch.setattr(fcntl, "fcntl", control)
        patch.setattr(os, "fsync", lambda descriptor: calls.append("fsync"))
        try:
            optimizer.tell([0.5, 0.5], 1.0)
        except OSError:
            calls.append("raised")
    assert calls == expected
