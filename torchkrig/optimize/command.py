"""A simulator that is a program, as a ``fun``: a folder for each trial, inputs in, outputs out."""

import copy
import itertools
import json
import numbers
import os
import re
import shutil
import signal
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchkrig.data.points import Notation, Point
from torchkrig.optimize import process_group
from torchkrig.optimize.command_line import CommandLine
from torchkrig.optimize.current import trial_id

_INPUTS = "inputs.json"
_OUTPUTS = "outputs.json"
_STDOUT = "stdout.txt"
_STDERR = "stderr.txt"
_TRIAL_PLACEHOLDER = "trial"
_TRIAL_VARIABLE = "TORCHKRIG_TRIAL"
_FIDELITY_PLACEHOLDER = "fidelity"
_FIDELITY_VARIABLE = "TORCHKRIG_FIDELITY"
_NO_TRIAL = -1  # The id that a program gets when no search has called it.

# How much of a program's words an error quotes.
_STDERR_BYTES = 1_000
_LINE_CHARACTERS = 200

_SEPARATORS = re.compile(r"[\s,;]+")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")  # as in 1.5D+03


class Command:
    """A ``fun`` that runs a program, without a shell. See docs/guides/programs.md.

    Each trial gets a new folder, where the program starts and finds the point in ``inputs.json``.
    It answers in ``outputs.json``, or else with numbers on the last line that it prints. If it
    exits with an error or gives no answer, the trial fails with the end of its stderr.

    Args:
        arguments: The program and its arguments. In each, ``{name}`` or ``{name:.3f}`` stands for
            an input, ``{trial}`` for the trial's id, and ``{fidelity}`` for its level. Inputs
            without names are ``{0}``, ``{1}`` and so on.
        folder: Where to make the trials' folders, which are named by their ids and are kept.
        timeout: The seconds after which the program's whole process group is ended, and the trial
            fails. None is no limit.
    """

    def __init__(
        self,
        arguments: Sequence[str | os.PathLike[str]],
        *,
        folder: str | os.PathLike[str] = "runs",
        timeout: float | None = None,
    ):
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"folder must be a path, and is {folder!r}.")
        is_number = isinstance(timeout, numbers.Real) and not isinstance(timeout, bool)
        if timeout is not None and not (is_number and timeout > 0):
            raise ValueError(f"timeout must be seconds above 0, or None, and is {timeout!r}.")
        self._line = CommandLine(arguments)
        self._folder = Path(folder).expanduser().absolute()
        self._timeout = timeout
        self._input_names: list[str] = []  # of the search; a point lacks those that are inactive

    def __call__(self, point: Point, fidelity: object = None) -> Any:
        """Run the program once.

        Args:
            point: A dict or a vector of inputs.
            fidelity: The name of the level, in a search with ``fidelities``.

        Returns:
            What ``outputs.json`` holds, or else the last line's number or list of numbers.

        Raises:
            RuntimeError: If the program exits with an error, or gives no answer.
            TimeoutError: If its time runs out.
        """
        trial = trial_id()
        label = "call" if trial is None else str(trial)
        if trial is None:
            trial = _NO_TRIAL
        inputs = _plain(point)
        values = _by_name(inputs)
        if _TRIAL_PLACEHOLDER not in self._input_names:
            values.setdefault(_TRIAL_PLACEHOLDER, trial)
        environment = os.environ | {_TRIAL_VARIABLE: str(trial)}
        if fidelity is not None:
            values.setdefault(_FIDELITY_PLACEHOLDER, fidelity)
            environment[_FIDELITY_VARIABLE] = str(fidelity)
        arguments = self._line.filled(values, absent=self._input_names)
        arguments[0] = _find_program(arguments[0])

        folder = _new_folder(self._folder, label)
        (folder / _INPUTS).write_text(json.dumps(inputs, default=_to_json), encoding="utf-8")
        with (folder / _STDOUT).open("wb") as stdout, (folder / _STDERR).open("wb") as stderr:
            status = process_group.run(
                arguments,
                self._timeout,
                cwd=folder,
                env=environment | {"PWD": str(folder)},
                stdout=stdout,
                stderr=stderr,
            )

        if status is None:
            problem = f"timed out after {self._timeout:g} s"
            raise TimeoutError(self._report(problem, arguments, folder))
        if status != 0:
            raise RuntimeError(self._report(_describe_status(status), arguments, folder))
        try:
            return _read_answer(folder)
        except ValueError as error:
            raise RuntimeError(self._report(str(error), arguments, folder)) from None

    def _report(self, problem: str, arguments: list[str], folder: Path) -> str:
        """Say what went wrong, where, and what the program wrote last to its stderr."""
        report = f"{Path(arguments[0]).name}, run in {folder}, {problem}."
        for argument in self._line.left_at_home(arguments, folder):
            report += f" That folder has no {argument!r}: if it is to be read, give its full path."
        stderr = _tail(folder / _STDERR)
        if stderr:
            report += f" Its stderr ends:\n{stderr}"
        return report

    def __repr__(self) -> str:
        folder = str(self._folder)
        return f"Command({self._line.templates}, folder={folder!r}, timeout={self._timeout})"


def for_inputs(command: Command, notation: Notation, levels: Sequence[object] = ()) -> Command:
    """Return a copy of a command that knows a search's inputs, or refuse one that cannot take them.

    Args:
        command: The user's command.
        notation: The names and the options of the inputs.
        levels: The names of the search's fidelities, if it has any.
    """
    names = [str(name) for name in notation.names or range(notation.d)]
    others = [_TRIAL_PLACEHOLDER, _FIDELITY_PLACEHOLDER] if levels else [_TRIAL_PLACEHOLDER]
    command._line.require_names([*names, *others])
    for level in levels:
        command._line.require_usable(_FIDELITY_PLACEHOLDER, level)
    for column, options in notation.options.items():
        for option in options:
            command._line.require_usable(names[column], option)
    checked = copy.copy(command)
    checked._input_names = names
    return checked


def _plain(point: Point) -> dict[str, Any] | list[Any]:
    """Return a point as a dict with text for keys, or as a list."""
    if isinstance(point, Mapping):
        return {str(name): value for name, value in point.items()}
    return list(point.tolist() if hasattr(point, "tolist") else point)


def _by_name(inputs: dict[str, Any] | list[Any]) -> dict[str, Any]:
    """Return a new dict of the inputs under the names of their placeholders."""
    if isinstance(inputs, dict):
        return dict(inputs)
    return {str(position): value for position, value in enumerate(inputs)}


def _to_json(value: Any) -> Any:
    """Return what stands in ``inputs.json`` for a value that JSON lacks."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _find_program(program: str) -> str:
    """Return the full path of a program."""
    found = shutil.which(program)
    if found is None:
        raise FileNotFoundError(
            f"The Command's program {program!r} does not exist, or may not be executed. Give its "
            "path alone as the first item, as in ['./solve', '--fast'] or ['python', 'solve.py']."
        )
    return os.path.abspath(found)


def _new_folder(parent: Path, label: str) -> Path:
    """Make the folder ``label``, or ``label-2`` and so on, so that no old answer is ever read."""
    parent.mkdir(parents=True, exist_ok=True)
    folder = parent / label
    attempts = itertools.count(2)
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            folder = parent / f"{label}-{next(attempts)}"
        else:
            return folder


def _describe_status(status: int) -> str:
    if status < 0:
        return f"was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"exited with status {status}"


def _tail(path: Path) -> str:
    """Return the end of a file, or nothing if the program has removed it."""
    if not path.exists():
        return ""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _STDERR_BYTES, 0))
        return file.read().decode(errors="replace").strip()


def _read_answer(folder: Path) -> Any:
    """Return a program's outputs, or raise a ``ValueError`` that says what it did instead."""
    if (folder / _OUTPUTS).exists():
        try:
            return json.loads((folder / _OUTPUTS).read_bytes())
        except ValueError as error:
            raise ValueError(f"wrote an {_OUTPUTS} that is not JSON ({error})") from None

    line = _last_line(folder / _STDOUT)
    words = _SEPARATORS.split(line.strip("[](),; "))
    try:
        values = [float(_FORTRAN_EXPONENT.sub("e", word)) for word in words]
    except ValueError:
        raise ValueError(
            f"gave no answer. It must write {_OUTPUTS}, or print only numbers on its last line, "
            f"which was {line[-_LINE_CHARACTERS:]!r}"
        ) from None
    return values[0] if len(values) == 1 else values


def _last_line(path: Path) -> str:
    """Return the last line of a file that is not blank. The file may be larger than memory."""
    last = ""
    if path.exists():
        with path.open(encoding="utf-8-sig", errors="replace") as lines:
            for line in lines:
                last = line.strip() or last
    return last
