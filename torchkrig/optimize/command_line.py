"""A program's arguments, with placeholders such as ``{span}`` for the values of a point."""

import os
import re
import string
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

# An argument with one of these endings is read and never written, so it is safe to look for it.
_SCRIPT_SUFFIXES = {".py", ".sh", ".r", ".jl", ".m", ".js", ".pl", ".rb", ".ps1", ".jar"}
_POSIX_SHELLS = {"sh", "bash", "dash", "ksh", "zsh", "csh", "tcsh", "fish"}
_SCRIPT_FLAG = re.compile(r"-[a-z]*c[a-z]*")  # -c, perhaps among other flags, as in -lc
# These give all their arguments to a shell, and so does a batch file.
_PROGRAMS_WITH_A_SHELL = {"ssh", "cmd", "powershell", "pwsh"}
_BATCH_SUFFIXES = {".bat", ".cmd"}
_PLAIN_WORD = re.compile(r"[\w.+/:-]*")  # No shell gives these characters a meaning.

_FORMATTER = string.Formatter()


class CommandLine:
    """The arguments of a program, to be filled in for each point.

    Args:
        arguments: The program and its arguments. Each text is a format string, and each path is
            taken as it is.

    Attributes:
        templates: The arguments as format strings.
        placeholders: The names in their braces.
    """

    def __init__(self, arguments: Sequence[str | os.PathLike[str]]):
        if isinstance(arguments, str) or not isinstance(arguments, Sequence) or not arguments:
            raise TypeError(
                "A Command runs without a shell, so give the program and its arguments as a list, "
                f"such as ['./solve', '--span', '{{span}}']. It got {arguments!r}."
            )
        self.templates = [_template(argument) for argument in arguments]
        self.placeholders = {name for template in self.templates for name in _names(template)}
        self._read_by_shell = _read_by_shell(self.templates)
        self._home = Path.cwd()

    def filled(self, values: Mapping[str, Any], absent: Sequence[str] = ()) -> list[str]:
        """Return the arguments for one point, with the program and any script by its full path.

        Args:
            values: The value of each placeholder.
            absent: The placeholders that become empty if they have no value.
        """
        self.require_names([*values, *absent])
        program, *arguments = [
            self._fill(position, values) for position in range(len(self.templates))
        ]
        if os.path.dirname(program):
            program = str(self._home / os.path.expanduser(program))
        for index, template in enumerate(self.templates[1:]):
            is_script = Path(template).suffix.lower() in _SCRIPT_SUFFIXES
            if is_script and os.path.isfile(self._home / arguments[index]):
                arguments[index] = str(self._home / arguments[index])
        return [program, *arguments]

    def require_names(self, names: Sequence[str]) -> None:
        """Refuse a placeholder that is not among the names."""
        unknown = sorted(self.placeholders.difference(names))
        if unknown:
            raise ValueError(
                f"The Command has the placeholder {{{unknown[0]}}}, which is none of "
                f"{list(dict.fromkeys(names))}. Correct it, or double the braces to pass them on."
            )

    def require_usable(self, name: str, value: Any) -> None:
        """Refuse a value that cannot be put in its placeholders."""
        for position in range(len(self.templates)):
            self._fill(position, {name: value})

    def _fill(self, position: int, values: Mapping[str, Any]) -> str:
        """Return one argument, in which a placeholder without a value is empty."""
        template = self.templates[position]
        pieces = []
        for literal, name, spec, conversion in _FORMATTER.parse(template):
            pieces.append(literal)
            if name is None or name not in values:
                continue
            try:
                text = format(_FORMATTER.convert_field(values[name], conversion), spec or "")
            except (ValueError, TypeError) as error:
                raise ValueError(
                    f"The Command's argument {template!r} cannot show {values[name]!r}: {error}. "
                    "Correct its format."
                ) from None
            if position in self._read_by_shell and not _PLAIN_WORD.fullmatch(text):
                raise ValueError(
                    f"A shell would read {text!r} as code, in the Command's argument {template!r}. "
                    "Read it from inputs.json, or pass it beside the script: "
                    f"""['sh', '-c', 'solve "$1"', 'sh', '{{{name}}}']."""
                )
            pieces.append(text)
        return "".join(pieces)

    def left_at_home(self, arguments: Sequence[str], folder: Path) -> list[str]:
        """Return the arguments that name a file where the command was made, but not in a folder."""
        return [
            argument
            for argument in arguments[1:]
            if os.path.isfile(self._home / argument) and not os.path.exists(folder / argument)
        ]


def _template(argument: object) -> str:
    """Return an argument as a format string."""
    if isinstance(argument, os.PathLike):
        return os.fsdecode(argument).replace("{", "{{").replace("}", "}}")
    if isinstance(argument, str | int | float):
        return str(argument)
    raise TypeError(f"The Command's argument {argument!r} must be a text, a path or a number.")


def _names(template: str) -> list[str]:
    """Return the names of a format string's placeholders."""
    try:
        return [name for _, name, _, _ in _FORMATTER.parse(template) if name is not None]
    except ValueError as error:
        raise ValueError(
            f"The Command's argument {template!r} is no format string: {error}. Double the braces "
            "that the program should get."
        ) from None


def _read_by_shell(templates: list[str]) -> set[int]:
    """Return the positions of the arguments that a shell will read as code."""
    positions: set[int] = set()
    for position, template in enumerate(templates):
        path = Path(template.lower())
        name = path.name.removesuffix(".exe")
        later = range(position + 1, len(templates))
        if name in _PROGRAMS_WITH_A_SHELL or path.suffix in _BATCH_SUFFIXES:
            positions.update(later)
        elif name in _POSIX_SHELLS:
            # The script is the first argument after -c that is no flag.
            flags = [index for index in later if _SCRIPT_FLAG.fullmatch(templates[index])]
            words = [index for index in later if not templates[index].startswith("-")]
            if flags:
                positions.update([index for index in words if index > flags[0]][:1])
    return positions
