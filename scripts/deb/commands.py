"""The commands and their options, read from the command line's own definitions."""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hairpin.control import cli


@dataclass(frozen=True)
class Option:
    flags: tuple[str, ...]  # none for an argument
    value: str  # its name, or "" if it takes none
    help: str


@dataclass(frozen=True)
class Command:
    words: tuple[str, ...]  # after `hairpin`
    summary: str
    description: str
    options: tuple[Option, ...]
    verbs: tuple[str, ...]  # that may follow it

    @property
    def flags(self) -> list[str]:
        return [*(flag for option in self.options for flag in option.flags), "--help"]


def _option(parameter: Any) -> Option:
    named = parameter.param_type_name == "option"
    value = (
        "" if getattr(parameter, "is_flag", False) else parameter.metavar or parameter.name.upper()
    )
    flags = (*parameter.opts, *parameter.secondary_opts) if named else ()
    return Option(tuple(sorted(flags, key=len)), value, parameter.help or "")


def _walk(words: tuple[str, ...], command: Any, summary: str = "") -> Iterator[Command]:
    description, verbs = inspect.cleandoc(command.help or ""), getattr(command, "commands", {})
    options = tuple(_option(each) for each in command.params if not each.hidden)
    summary = summary or " ".join(description.partition("\n\n")[0].split())
    yield Command(words, summary, description, options, tuple(verbs))
    for verb, inner in verbs.items():
        yield from _walk((*words, verb), inner)


def commands() -> list[Command]:
    """Those that need no extra."""
    return [
        command
        for name, entry in cli.COMMANDS.items()
        if not entry.extra
        for command in _walk((name,), cli.load(name), entry.summary)
    ]
