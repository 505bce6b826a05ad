"""A simulator that is a program."""

import json
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

from torchkrig import Choice, Command, Integer, Optimizer, Real, minimize
from torchkrig.optimize import process_group

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="The programs are shell scripts.")

LINE = {"t": (0.0, 1.0)}
# It notes the id of a child that ignores SIGTERM, and waits for that.
STUBBORN = "(trap '' TERM; exec sleep 60) & echo $! > id; mv id child; echo stuck >&2; wait"


@pytest.fixture(autouse=True)
def in_a_new_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(process_group, "_GRACE_SECONDS", 0.1)


def shell(script, *arguments, **options):
    return Command(["sh", "-c", script, "sh", *arguments], **options)


def soon(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


def has_ended(pid_file):
    """Whether the process is gone, or is a zombie that nobody has reaped."""
    pid = int(Path(pid_file).read_text())
    try:
        os.kill(pid, 0)
        return sys.platform == "linux" and ") Z " in Path(f"/proc/{pid}/stat").read_text()
    except (ProcessLookupError, FileNotFoundError):
        return True


@pytest.mark.parametrize("kind", [None, ThreadPoolExecutor, ProcessPoolExecutor])
def test_each_trial_runs_in_the_folder_of_its_id(kind):
    command = shell('echo $TORCHKRIG_TRIAL "$2" > ids; echo "$1"', "{t}", "{trial:02d}")
    pool = kind and kind(2)
    bounds = LINE | {"n": Integer(1, 5), "c": Choice(["a", None])}
    optimizer = Optimizer(bounds, budget=4, initial=4, executor=pool, batch_size=2, seed=0)
    optimizer.run(pickle.loads(pickle.dumps(command)))
    if pool:
        pool.shutdown()

    assert sorted(os.listdir("runs")) == ["0", "1", "2", "3"]
    for trial in optimizer.trials:
        t, n, c = trial.x
        inputs = json.loads(Path(f"runs/{trial.id}/inputs.json").read_text())
        assert inputs == {"t": t, "n": int(n), "c": ["a", None][int(c)]}
        assert trial.y == (t,)
        assert Path(f"runs/{trial.id}/ids").read_text() == f"{trial.id} 0{trial.id}\n"


@pytest.mark.parametrize("bounds", [[(0, 1), (2, 3)], torch.tensor([[0.0, 2], [1, 3]])])
def test_inputs_without_names_go_by_position(bounds):
    result = minimize(Command(["echo", "{1}"]), bounds, budget=1)
    assert result.fun == result.X[0, 1]
    assert json.loads(Path("runs/0/inputs.json").read_text()) == result.X[0].tolist()


def test_an_inactive_input_is_absent_from_the_file_and_empty_as_an_argument():
    bounds = {"kind": Choice(["plain", "rib"]), "height": Real(1, 2, when={"kind": "rib"})}
    initial = [{"kind": "plain"}, {"kind": "rib", "height": 1.5}]
    result = minimize(shell('echo "0$1"', "{height:.1f}"), bounds, budget=2, initial=initial)
    assert result.Y[:, 0].tolist() == [0, 1.5]
    assert json.loads(Path("runs/0/inputs.json").read_text()) == {"kind": "plain"}


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        (r"printf 'step 1\n2.5\r\n\n  \n'", 2.5),
        (r"printf '1, -2e-3;\t1.5D+02'", [1, -0.002, 150]),
        (r"printf '\377 50%%\r[1, 2]'", [1, 2]),
        (
            """echo '{{"drag": 2, "lift": null}}' > outputs.json; echo 7""",
            {"drag": 2, "lift": None},
        ),
    ],
)
def test_the_forms_of_an_answer(script, expected):
    assert shell(script)({}) == expected


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("echo 1; exit 3", "status 3"),
        ("echo 1; kill -s KILL $$", "signal 9"),
        ("echo 5; echo done in 3 s", "no answer.*'done in 3 s'"),
        ("true", "no answer"),
        ("echo [1, > outputs.json; echo 1", "not JSON"),
    ],
)
def test_a_failure_has_the_folder_and_the_end_of_stderr(script, message):
    noisy = f"seq 20000 >&2; echo mesh is tangled >&2; {script}"
    with pytest.raises(RuntimeError, match=f"(?s)runs/call.*{message}.*tangled$") as caught:
        shell(noisy)({})
    assert len(str(caught.value)) < 1500


def test_an_earlier_campaigns_answer_is_neither_read_nor_overwritten():
    minimize(shell("echo 1 > outputs.json"), LINE, budget=1)
    assert minimize(shell("echo 2"), LINE, budget=1).fun == 2
    assert Path("runs/0/outputs.json").read_text() == "1\n"
    assert Path("runs/0-2/stdout.txt").read_text() == "2\n"


@pytest.mark.parametrize("text", ["a b", "; touch oops", "$(touch oops)", "'", "{t}", "*", ""])
def test_a_value_is_one_argument_and_never_code(text):
    command = shell('printf %s "$1" > got; echo $#', "{c}")
    assert command({"c": text, "t": 1}) == 1
    assert Path("runs/call/got").read_text() == text
    assert not list(Path().rglob("oops"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["echo", "{thicknes}"], "placeholder {thicknes}"),
        (["echo", "{c:.2f}"], "cannot show 'a'"),
        (["echo", "{t"], "no format string"),
        (["sh", "-c", "echo {c}"], "shell would read"),
        (["env", "/bin/bash", "-lc", "--", "echo '{c}'"], "shell would read"),
        (["solve.bat", "{c}"], "shell would read"),
        ("./solve {t}", "as a list"),
        ([], "as a list"),
        (["echo", None], "must be a text"),
    ],
)
def test_a_bad_command_is_refused_before_anything_runs(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(Command(arguments), LINE | {"c": Choice(["a", "b; c"])}, budget=3)
    assert not os.listdir()


@pytest.mark.parametrize("timeout", [0, -1, float("nan"), "60", True])
def test_a_bad_timeout_is_refused(timeout):
    with pytest.raises(ValueError, match="timeout"):
        Command(["true"], timeout=timeout)


def test_a_missing_program_stops_the_run_and_costs_nothing():
    with pytest.raises(FileNotFoundError, match="solve"):
        minimize(Command(["./solve"]), LINE, budget=3, initial=3, journal="journal")
    with Optimizer(LINE, journal="journal") as optimizer:
        assert optimizer.nfev == 0


def test_programs_and_scripts_are_found_from_where_the_command_was_made(monkeypatch):
    Path("solve.sh").write_text("#!/bin/sh\necho 4")
    Path("solve.sh").chmod(0o755)
    Path("mesh").touch()
    commands = [Command(["./solve.sh"]), Command(["sh", "solve.sh"]), Command(["cat", "mesh"])]
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert commands[0]({}) == commands[1]({}) == 4
    with pytest.raises(RuntimeError, match="no 'mesh'.*full path"):
        commands[2]({})
    assert not os.listdir()


@pytest.mark.slow
def test_a_timeout_ends_the_whole_group_and_fails_the_trial():
    command = shell(f'[ "$1" = 0.0 ] && echo 1 && exit; {STUBBORN}', "{t}", timeout=1)
    result = minimize(command, LINE, budget=2, initial=[[0], [1]])
    assert "timed out after 1 s" in result.errors[1]
    assert result.errors[1].endswith("stuck")
    assert soon(lambda: has_ended("runs/1/child"))


@pytest.mark.parametrize("on_threads", [False, True])
def test_ctrl_c_ends_the_program(on_threads):
    def interrupt():
        soon(Path("runs/0/child").exists)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with ThreadPoolExecutor(2) as pool:
            pool.submit(interrupt)
            executor = pool if on_threads else None
            result = minimize(shell(STUBBORN), LINE, budget=3, executor=executor)
            assert soon(lambda: has_ended("runs/0/child"))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert (result.message, result.nfev) == ("interrupted", 0)


def test_ctrl_c_as_the_program_starts_ends_it(monkeypatch):
    class Interrupted(subprocess.Popen):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            assert soon(Path("runs/0/child").exists)
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(subprocess, "Popen", Interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert minimize(shell(STUBBORN), LINE, budget=3).message == "interrupted"
    finally:
        signal.signal(signal.SIGINT, handler)
    assert soon(lambda: has_ended("runs/0/child"))


@pytest.mark.slow
def test_a_killed_search_takes_its_program_along_and_blames_no_point():
    options = {"bounds": LINE, "budget": 1, "seed": 0, "journal": "journal"}
    for folder in "runs/0", "runs/0-2":
        search = multiprocessing.get_context("fork").Process(
            target=minimize, args=[shell(STUBBORN)], kwargs=options
        )
        search.start()
        assert soon(Path(folder, "child").exists)
        time.sleep(0.2)  # The guard starts just after the program.
        search.kill()
        search.join()
        assert soon(lambda folder=folder: has_ended(f"{folder}/child"))
    assert minimize(shell("echo 1"), **options).errors == {}
