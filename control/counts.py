"""Counters by name, for one tier and one transport."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from hairpin.bpf import abi
from hairpin.compiler.store.layout import Outcome

OUTCOME_NAMES = {outcome.value: outcome.name.lower() for outcome in Outcome}
TIERS = ("xdp", "tc", "userspace")  # in the order of TraceEvent.tier
OTHER_TYPES = abi.TYPE_SLOTS - 1

# The ends that only the userspace tier knows. The trace numbers them after the packet path's.
TRANSFER, NOTIFY, UPDATE, SIGNED = "transfer", "notify", "update", "signed"
DROP_OVERLOADED = "drop_overloaded"
OUTCOME_NAMES |= enumerate((TRANSFER, NOTIFY, UPDATE, SIGNED, DROP_OVERLOADED), abi.OUTCOME_SLOTS)
OUTCOME_NUMBERS = {name: number for number, name in OUTCOME_NAMES.items()}


def is_pass(outcome: str) -> bool:
    return outcome.startswith("pass_")


def is_reply(outcome: str) -> bool:
    return not outcome.startswith(("pass_", "drop_"))


def _nonzero(slots: Iterable[int]) -> dict[int, int]:
    return {index: count for index, count in enumerate(slots) if count}


@dataclass
class Counts:
    outcomes: Counter[str] = field(default_factory=Counter)
    rcodes: Counter[int] = field(default_factory=Counter)
    types: Counter[int] = field(default_factory=Counter)
    over_limit: int = 0

    @classmethod
    def from_path(cls, counters: abi.Counters) -> "Counts":
        outcomes = _nonzero(counters.outcomes)
        return cls(
            Counter({OUTCOME_NAMES[number]: count for number, count in outcomes.items()}),
            Counter(_nonzero(counters.rcodes)),
            Counter(_nonzero(counters.types)),
            counters.over_limit,
        )

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(
            self.outcomes + other.outcomes,
            self.rcodes + other.rcodes,
            self.types + other.types,
            self.over_limit + other.over_limit,
        )

    @property
    def answered(self) -> int:
        return sum(count for name, count in self.outcomes.items() if is_reply(name))
