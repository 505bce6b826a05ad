"""A finished evaluation is never lost."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from torchkrig import Optimizer, minimize

BOUNDS = [(0.0, 1.0), (-2.0, 2.0)]


class Counting:
    def __init__(self):
        self.points = []

    def __call__(self, x):
        self.points.append(x)
        return float(np.square(x - 0.3).sum())


@pytest.fixture
def path(tmp_path):
    minimize(Counting(), BOUNDS, budget=5, initial=8, journal=tmp_path / "run.jsonl", seed=0)
    return tmp_path / "run.jsonl"


def resume(path, budget, **options):
    fun = Counting()
    result = minimize(fun, options.pop("bounds", BOUNDS), budget=budget, journal=path, **options)
    assert result.nfev == len(np.unique(result.X, axis=0))
    return result, len(fun.points)


def test_the_same_call_spends_only_the_rest(path):
    before = path.read_bytes()
    first, calls = resume(path, 5)
    assert (calls, path.read_bytes()) == (0, before)
    more, calls = resume(path, 9)
    assert calls == 4 and np.array_equal(more.X[:5], first.X)
    assert path.read_bytes().startswith(before)


def test_each_evaluation_is_on_disk_before_the_next(tmp_path):
    path, seen = tmp_path / "new" / "run.jsonl", []
    minimize(
        lambda x: seen.append(len(path.read_text().splitlines())) or x[0],
        BOUNDS,
        budget=6,
        batch_size=3,
        journal=path,
    )
    assert seen == [1, 2, 3, 4, 5, 6]


def test_an_interrupted_design_goes_on_without_a_seed(tmp_path):
    path = tmp_path / "run.jsonl"
    resume(path, 10, initial=10, callback=lambda result: result.nfev == 4)
    result, calls = resume(path, 10, initial=10)
    assert calls == 6
    assert sorted((10 * result.X[:, 0]).astype(int)) == list(range(10))


def test_evaluated_initial_data_is_written_once(tmp_path):
    initial = np.array([[0.1, 0], [0.9, 1]]), [4, np.nan]
    for budget, expected in (4, 2), (6, 2):
        result, calls = resume(tmp_path / "run.jsonl", budget, initial=initial)
        assert (calls, result.nfev, list(result.errors)) == (expected, budget, [1])


@pytest.mark.filterwarnings("ignore:.*unfinished line")
@pytest.mark.slow
def test_a_cut_at_any_byte_keeps_every_whole_line(path):
    whole = path.read_bytes()
    for size in range(len(whole)):
        path.write_bytes(whole[:size])
        with Optimizer(BOUNDS, journal=path) as optimizer:
            assert optimizer.nfev == max(whole[:size].count(b"}") - 1, 0)
            optimizer.tell([0.5, 0.5], 1.0)
        assert [json.loads(line) for line in path.read_text().splitlines()][-1]["y"] == [1.0]


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("\n" + text.replace("\n", " \n\t\n")).encode(),
        lambda text: text.rstrip().encode(),
    ],
    ids=["CRLF", "CR", "BOM", "UTF-16", "blank lines", "no final newline"],
)
def test_it_opens_after_an_editor(path, edit):
    original, _ = resume(path, 5)
    path.write_bytes(edit(path.read_text()))
    assert resume(path, 6)[1] == 1
    result, calls = resume(path, 6)
    assert calls == 0 and np.array_equal(result.Y[:5], original.Y)


def replace_line(number, text):
    return lambda lines: [*lines[: number - 1], text, *lines[number:]]


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (replace_line(3, '{"x": [0.1, '), {}, "damaged at line 3"),
        (replace_line(4, '{"x": [0.1], "y": [1]}'), {}, "damaged at line 4"),
        (replace_line(6, '{"x": [0.1, 0.2], "y": ["1"]}'), {}, "damaged at line 6"),
        (
            lambda lines: [lines[0].replace('"format": 4', '"format": 5'), *lines[1:], "{"],
            {},
            "format 5.*Upgrade",
        ),
        (lambda lines: [*lines[:-1], lines[-1] + ","], {}, "damaged at line 6"),
        (replace_line(6, '{"x": [0.1, 0.2], "y": [1],}\n'), {}, "damaged at line 6"),
        (lambda lines: ["my thesis"], {}, "not a torchkrig journal"),
        (lambda lines: lines[1:], {}, "not a torchkrig journal"),
        (lambda lines: [*lines, '{"x"'], {"bounds": [(0, 1), (-2, 3)]}, "different bounds"),
        (list, {"num_constraints": 1}, "different num_constraints"),
    ],
)
def test_refusals_leave_the_file_as_it_was(path, edit, options, message):
    path.write_text(text := "\n".join(edit(path.read_text().splitlines())))
    with pytest.raises(ValueError, match=message):
        resume(path, 9, **options)
    assert path.read_text() == text


def test_a_second_writer_is_refused_until_the_first_lets_go(path):
    first, before = Optimizer(BOUNDS, journal=path), path.read_bytes()
    with pytest.raises(RuntimeError, match="in use by another run"):
        resume(path, 9)
    assert path.read_bytes() == before
    del first
    assert resume(path, 6)[1] == 1


@pytest.mark.parametrize("deleted", [False, True])
def test_a_file_that_is_replaced_meanwhile_is_followed(path, deleted):
    with Optimizer(BOUNDS, journal=path) as optimizer:
        shutil.copy(path, copy := path.with_suffix(".new"))
        path.unlink() if deleted else copy.replace(path)
        optimizer.tell([0.5, 0.5], 1.0)
    assert Optimizer(BOUNDS, journal=path).nfev == 6


def test_what_a_full_disk_refused_is_written_later(path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    with Optimizer(BOUNDS, journal=path) as optimizer:
        with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
            patch.setattr(os, "fsync", full)
            optimizer.tell([0.5, 0.5], 1.0)
        optimizer.tell([0.6, 0.6], 2.0)
    assert resume(path, 7)[0].Y[5:, 0].tolist() == [1, 2]


RUN = """
import multiprocessing, sys, time
from concurrent.futures import ProcessPoolExecutor
from torchkrig import minimize

def fun(x):
    time.sleep(0.02)
    return float(((x - 0.3) ** 2).sum())

pool = ProcessPoolExecutor(2, multiprocessing.get_context("fork"))
options = dict(budget=500, initial=20, executor=pool, batch_size=2)
minimize(fun, [(0, 1), (-2, 2)], journal=sys.argv[1], **options)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork and SIGKILL")
@pytest.mark.slow
def test_it_survives_sigkill_even_if_the_workers_live_on(tmp_path):
    path, root = tmp_path / "run.jsonl", Path(__file__).parents[2]
    run = subprocess.Popen([sys.executable, "-c", RUN, path], cwd=root, start_new_session=True)
    try:
        while not path.exists() or path.read_text().count("\n") < 8:
            assert run.poll() is None
            time.sleep(0.01)
        with pytest.raises(RuntimeError, match="in use"):
            resume(path, 9)
        run.kill()
        run.wait()
        done = path.read_text().count("}") - 1
        assert resume(path, done + 3)[1] == 3
    finally:
        os.killpg(run.pid, signal.SIGKILL)


def test_a_journal_of_format_1_opens(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "stored" / "journal-format-1.jsonl", tmp_path)
    bounds = {"span": (1, 3), "twist": (-5, 5)}
    result = minimize(pytest.fail, bounds, budget=4, num_constraints=1, journal=path)
    assert (result.x, result.fun) == ({"span": 2.0, "twist": 0.5}, 1.25)
    assert result.errors == {2: "RuntimeError: mesh is tangled"}


@pytest.mark.parametrize("central", [True, False])
def test_a_resumed_design_is_the_kind_that_the_header_names(tmp_path, central):
    path, cube = tmp_path / "run.jsonl", [(0, 1)] * 6
    whole = Optimizer(cube, seed=3, initial=None if central else 10).ask(10)
    with Optimizer(cube, seed=3, initial=None if central else 10, journal=path) as first:
        first.tell(first.ask(4), range(4))
    if not central:  # as a release without the field wrote it
        path.write_text(path.read_text().replace(', "central": false', ""))
        assert "central" not in path.read_text()
    with Optimizer(cube, journal=path) as second:
        np.testing.assert_array_equal(second.ask(6), whole[4:])
