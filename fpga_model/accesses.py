"""Register accesses, and the scripts that hold them."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeAlias

from .errors import FpgaError, WrongState
from .formats import FORMAT_VERSION, Register

SCRIPT_HEADING = "# Hairpin register script"
_FIRST_LINE = f"{SCRIPT_HEADING}, format {FORMAT_VERSION}. Numbers are hexadecimal."
_MISMATCHES: dict[int, str] = {
    Register.IDENTITY: f"the device is not Hairpin's design in format {FORMAT_VERSION}",
    Register.DESIGN: "the device was built with other sizes than these",
    Register.STAMP: "the device does not hold the version that this script starts from",
}


class Put(NamedTuple):
    address: int
    value: int


class Get(NamedTuple):
    address: int


class AwaitZero(NamedTuple):
    address: int


class Expect(NamedTuple):
    """A read that must give `value`, or nothing after it is done."""

    address: int
    value: int

    def check(self, found: int) -> None:
        if found != self.value:
            cause = _MISMATCHES.get(self.address, "the device is not in the state expected")
            raise WrongState(
                f"{cause}: register {self.address:02x} reads {found:08x}, not {self.value:08x}"
            )


Step: TypeAlias = Put | AwaitZero | Expect
Access: TypeAlias = Step | Get


def spread(start: int, value: int, bits: int) -> Iterator[Put]:
    """Writes of a value that takes several registers, the lowest bits first."""
    for number, shift in enumerate(range(0, bits, 32)):
        yield Put(start + number, value >> shift & 0xFFFF_FFFF)


def to_text(steps: Iterable[Step]) -> str:
    lines = [_FIRST_LINE]
    for step in steps:
        if isinstance(step, AwaitZero):
            lines.append(f"await_zero {step.address:02x}")
        else:
            verb = "write" if isinstance(step, Put) else "expect"
            lines.append(f"{verb} {step.address:02x} {step.value:08x}")
    return "\n".join([*lines, ""])


def read_script(path: Path) -> list[Step]:
    first, *lines = path.read_text(errors="replace").splitlines() or [""]
    if first != _FIRST_LINE:
        raise FpgaError(f"{path}: not a register script in format {FORMAT_VERSION}")
    steps = []
    for number, line in enumerate(lines, 2):
        try:
            if words := line.partition("#")[0].split():
                steps.append(_step(words[0], [int(word, 16) for word in words[1:]]))
        except ValueError:
            raise FpgaError(f"{path}:{number}: cannot read {line[:60]!r}") from None
    return steps


def _step(verb: str, numbers: list[int]) -> Step:
    if all(0 <= number < limit for number, limit in zip(numbers, (1 << 8, 1 << 32), strict=False)):
        match verb, numbers:
            case "write", [address, value]:
                return Put(address, value)
            case "expect", [address, value]:
                return Expect(address, value)
            case "await_zero", [address]:
                return AwaitZero(address)
    raise ValueError
