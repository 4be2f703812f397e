"""Which tier really answers. An attached XDP program may never be run, or never have room."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from hairpin.bpf import abi
from hairpin.control.counts import Counts

_ENOUGH_ANSWERS = 100


@dataclass(frozen=True)
class Attachment:
    interface: str
    mode: str
    reasons: list[str]  # why it is not faster, and warnings


class Witness:
    """Judges by the counters since the modes last changed. All interfaces share those."""

    def __init__(self) -> None:
        self._modes: list[str] = []
        self._before = (0, 0, 0)

    def watch(self, modes: list[str], counters: Mapping[str, abi.Counters]) -> None:
        if modes != self._modes:
            self._modes, self._before = modes, _tally(counters)

    def corrected(
        self, attachments: list[Attachment], counters: Mapping[str, abi.Counters]
    ) -> list[Attachment]:
        seen, by_xdp, by_tc = (b - a for a, b in zip(self._before, _tally(counters), strict=True))
        if "tc" in self._modes or by_tc <= by_xdp or (seen and by_tc < _ENOUGH_ANSWERS):
            return attachments
        why = "frames reach XDP with no room to grow" if seen else "the driver does not run it"
        note = f"XDP is attached, but tc gave {by_tc:,} of {by_tc + by_xdp:,} answers: {why}"
        return [
            each
            if each.mode == "userspace"
            else replace(each, mode=each.mode if seen else "tc", reasons=[*each.reasons, note])
            for each in attachments
        ]


def _tally(counters: Mapping[str, abi.Counters]) -> tuple[int, int, int]:
    """Frames that XDP saw, then the answers of XDP and of tc."""
    xdp, tc = (Counts.from_path(counters[tier]) for tier in ("xdp", "tc"))
    return xdp.outcomes.total(), xdp.answered, tc.answered
