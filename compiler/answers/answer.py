"""What the resolver says a reply holds."""

from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import NamedTuple

from hairpin.compiler.store.layout import Outcome
from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.rrset import RRset

NOERROR, FORMERR, SERVFAIL, NXDOMAIN, NOTIMP, REFUSED, YXDOMAIN = range(7)


class Role(IntEnum):
    """Why a set is in the reply, which decides how a template may hold it."""

    DATA = auto()
    EXPANDED = auto()  # from a wildcard
    SYNTHESIZED = auto()  # the CNAME that a DNAME implies
    NEGATIVE_SOA = auto()
    PROOF = auto()
    QUERY_PROOF = auto()  # denies the very name asked, so it varies below one encloser
    OPTIONAL = auto()  # additional data that may be dropped without TC


class Item(NamedTuple):
    owner: Name
    rrset: RRset
    signatures: RRset | None = None
    role: Role = Role.DATA

    @property
    def records(self) -> int:
        return len(self.rrset.rdatas) + (len(self.signatures.rdatas) if self.signatures else 0)


@dataclass(slots=True)
class Answer:
    rcode: int = NOERROR
    authoritative: bool = True
    outcome: Outcome = Outcome.ANSWER
    origin: Name | None = None
    visited: list[Name] = field(default_factory=list)  # the name asked, then each alias followed
    answer: list[Item] = field(default_factory=list)
    # A QUERY_PROOF may repeat another proof here; `sections` sends it once.
    authority: list[Item] = field(default_factory=list)
    additional: list[Item] = field(default_factory=list)

    def sections(self) -> tuple[list[Item], list[Item], list[Item]]:
        unique = {(item.owner, item.rrset.rtype): item for item in self.authority}
        return self.answer, list(unique.values()), self.additional
