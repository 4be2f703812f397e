"""What a server's processes hold, from /proc."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_PROGRAM_TYPES = {"6": "xdp", "3": "tc"}


@dataclass(frozen=True)
class Memory:
    """Bytes."""

    processes: int  # proportional set size, less the pages of mapped BPF maps
    kernel: int  # BPF maps and programs, each counted once

    @property
    def total(self) -> int:
        return self.processes + self.kernel


def proportional_size(smaps: str) -> int:
    total, is_map = 0, False
    for line in smaps.splitlines():
        if line.startswith("Pss:"):
            total += 0 if is_map else int(line.split()[1]) * 1024
        elif not line.split(maxsplit=1)[0].endswith(":"):
            is_map = line.endswith("anon_inode:bpf-map")
    return total


def _descriptors(processes: Iterable[int]) -> Iterator[dict[str, str]]:
    for process in processes:
        for path in Path(f"/proc/{process}/fdinfo").glob("*"):
            with suppress(FileNotFoundError, ProcessLookupError):
                yield dict(re.findall(r"(?m)^(\w+):\s+(\S+)$", path.read_text()))


def memory_of(processes: list[int]) -> Memory:
    size = 0
    for process in processes:
        with suppress(FileNotFoundError, ProcessLookupError):
            size += proportional_size(Path(f"/proc/{process}/smaps").read_text())
    held = {
        (info.get("map_id"), info.get("prog_id")): int(info["memlock"])
        for info in _descriptors(processes)
        if "memlock" in info
    }
    return Memory(size, sum(held.values()))


def verified_instructions(processes: list[int]) -> dict[str, int]:
    """How many instructions the verifier walked for each loaded tier (Linux 5.16 and later)."""
    found: dict[str, int] = {}
    for info in _descriptors(processes):
        if (tier := _PROGRAM_TYPES.get(info.get("prog_type", ""))) and "verified_insns" in info:
            found[tier] = max(found.get(tier, 0), int(info["verified_insns"]))
    return found
