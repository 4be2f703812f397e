"""What the resolver says a reply holds."""

from dataclasses import dataclass, field
from typing import NamedTuple

from hairpin.compiler._c import Outcome
from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.rrset import RRset

NOERROR, FORMERR, SERVFAIL, NXDOMAIN, NOTIMP, REFUSED, YXDOMAIN = range(7)


class Item(NamedTuple):
    owner: Name
    rrset: RRset
    signatures: RRset | None = None
    optional: bool = False  # additional data that may be dropped without TC

    @property
    def records(self) -> int:
        return len(self.rrset.rdatas) + (len(self.signatures.rdatas) if self.signatures else 0)


@dataclass(slots=True)
class Answer:
    rcode: int = NOERROR
    authoritative: bool = True
    outcome: Outcome = Outcome.ANSWER
    answer: list[Item] = field(default_factory=list)
    authority: list[Item] = field(default_factory=list)
    additional: list[Item] = field(default_factory=list)
