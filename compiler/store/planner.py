"""Turning the resolver's answers from one zone into plans: see layout.Plan."""

from base64 import b32hexdecode
from itertools import groupby, takewhile

from hairpin.compiler.answers.answer import NOERROR, YXDOMAIN, Answer, Item, Role
from hairpin.compiler.answers.denial import PAST_THE_END, HashedChain
from hairpin.compiler.answers.resolver import Resolver, negative_soa
from hairpin.compiler.answers.view import SUBTREE
from hairpin.compiler.zone.name import Name, labels, sort_key
from hairpin.compiler.zone.zone import Zone

from .layout import (
    KEY_BYTES,
    MAX_BODY,
    MAX_ITERATIONS,
    MAX_PIECES,
    REACH,
    Form,
    Outcome,
    Piece,
    Variable,
)
from .packing import ASSEMBLY, FRAGMENT, PLAN, REWRITE, ZONE_ROW
from .search_tree import write_tree
from .space import Store
from .template import Encoder, Template, checksum

# Stands for any label that does not exist. Names are folded, so none has a capital.
ANY_LABEL = b"\1A"

_AA = 0x0004
_OWN_PIECE = frozenset({Role.NEGATIVE_SOA, Role.PROOF, Role.QUERY_PROOF})
_FOUND_LATER = frozenset({Role.NEGATIVE_SOA, Role.QUERY_PROOF})
_BASE32HEX = b"0123456789abcdefghijklmnopqrstuv"


def pass_plan(reason: Outcome = Outcome.PASS_NO_TEMPLATE) -> bytes:
    return PLAN.pack(0, 0, 0, 0, Form.PASS, reason)


def _records(items: list[Item]) -> int:
    return sum(item.records for item in items)


def _varies_beyond_repair(answer: Answer, qname: Name) -> bool:
    """Whether names below one encloser get answers that no single plan describes."""
    first, *later = answer.answer
    if first.role is Role.EXPANDED:
        # A loop through the wildcard is a record shorter when the client asks for a name in it.
        return any(item.role is Role.EXPANDED and item.rrset == first.rrset for item in later)
    return (
        answer.rcode == YXDOMAIN
        or any(item.owner != qname and item.owner.startswith(ANY_LABEL) for item in later)
        or any(item.role is Role.PROOF for item in answer.authority)
    )


class Planner:
    def __init__(self, store: Store, zone: Zone, row: int, proofs: dict[Name, int]) -> None:
        """`proofs` remembers, across versions, where the zone's chain records are stored."""
        self.resolver = Resolver(zone)
        self._store = store
        self._zone = zone
        self._row = row
        self._proofs = proofs
        self._tree: tuple[Name, int] | None = None

    def zone_row(self) -> bytes:
        if self._zone.soa is None:
            return ZONE_ROW.pack(0, 0, 0, 0)
        soa = [self._shared(negative_soa(self._zone, dnssec)) for dnssec in (False, True)]
        chain = self.resolver.chain
        if not isinstance(chain, HashedChain) or chain.hashing.iterations > MAX_ITERATIONS:
            return ZONE_ROW.pack(*soa, 0, 0)
        proofs = [
            (b32hexdecode(label, casefold=True)[:KEY_BYTES], self._proof(item))
            for item in chain.links(chain.table.items())
            if not (label := item.owner[1:33]).strip(_BASE32HEX)
        ]
        tree = write_tree(self._store, proofs[-1][1] if proofs else 0, proofs)
        iterations, salt = chain.hashing
        return ZONE_ROW.pack(*soa, tree, self._store.share(bytes((iterations, len(salt))) + salt))

    def _shared(self, item: Item) -> int:
        """A fragment that suits any question in the zone; 0 if no datagram could hold it."""
        template = Encoder(self._zone.origin).encode([item])
        return self._store.share(template.to_bytes()) if template.fits else 0

    def _proof(self, item: Item) -> int:
        if item.owner not in self._proofs:
            self._proofs[item.owner] = self._shared(item)
        return self._proofs[item.owner]

    def _children_tree(self, encloser: Name) -> int:
        """Finds the NSEC that covers any missing child of `encloser`."""
        chain = self.resolver.chain
        assert chain is not None
        chain.view.reads.add((encloser, SUBTREE))
        if self._tree is None or self._tree[0] != encloser:
            key = sort_key(encloser)
            end = key + PAST_THE_END
            rows = takewhile(lambda row: row[0] < end, chain.table.items(key + b"\0"))
            depth = len(labels(encloser)) + 1
            last = {labels(item.owner)[-depth]: self._proof(item) for item in chain.links(rows)}
            first = self._proof(chain.at_or_before(encloser)[0])
            self._tree = encloser, write_tree(self._store, first, list(last.items()))
        return self._tree[1]

    def plan(self, answer: Answer, name: Name, below: bool) -> bytes:
        """The plan for `name`, or for all that is `below` it when ANY_LABEL was asked."""
        stand_in = ANY_LABEL + name if below else None
        if stand_in and answer.answer and _varies_beyond_repair(answer, stand_in):
            return pass_plan()
        encoder = Encoder(name, stand_in)
        pieces: list[int | Template] = []
        soa = extra = 0
        variables: list[Variable] = []

        def has_own_piece(item: Item) -> bool:
            return item.role in _OWN_PIECE or (
                item.role is Role.SYNTHESIZED and item.owner == stand_in
            )

        for own, items in groupby(
            answer.answer + answer.authority + answer.additional, has_own_piece
        ):
            if not own:
                pieces.append(encoder.encode(items, leading=not pieces))
                continue
            for item in items:
                if item.role is Role.NEGATIVE_SOA:
                    soa = 2 if item.signatures else 1
                    pieces.append(Piece.SOA)
                elif item.role is Role.PROOF:
                    pieces.append(self._proof(item))
                elif item.role is Role.SYNTHESIZED:
                    target = item.rrset.rdatas[0][len(ANY_LABEL) :]
                    rewrite = REWRITE.pack(item.rrset.ttl, len(target), *target.ljust(256, b"\0"))
                    extra = self._store.share(rewrite)
                    variables.append(Variable.CNAME)
                    pieces.append(Piece.CNAME)
                elif not isinstance(chain := self.resolver.chain, HashedChain):
                    extra = self._children_tree(name)
                    variables.append(Variable.NSEC)
                    pieces.append(Piece.PROOF)
                elif chain.hashing.iterations > MAX_ITERATIONS:
                    return pass_plan(Outcome.PASS_NSEC3_ITERATIONS)
                else:
                    variables.append(Variable.NSEC3)
                    pieces.append(Piece.PROOF)

        if not below and answer.rcode == NOERROR and not answer.authority:
            whole = pieces[0]
            if isinstance(whole, Template) and not whole.cuts and len(whole.data) <= MAX_BODY:
                data = whole.data
                fields = whole.records, 0, Form.WHOLE, answer.outcome
                return PLAN.pack(len(data), checksum(data), *fields) + data
        if len(variables) > 1:
            return pass_plan()
        return self._assembly(answer, pieces, soa, max(variables, default=Variable.NONE), extra)

    def _assembly(
        self, answer: Answer, pieces: list[int | Template], soa: int, variable: Variable, extra: int
    ) -> bytes:
        flags = _AA * answer.authoritative | answer.rcode << 8
        dropped = 0
        while pieces and isinstance(last := pieces[-1], Template) and last.cuts and not last.fits:
            pieces[-1] = shorter = last.shortened()
            dropped += last.records - shorter.records
        templates = [piece for piece in pieces if isinstance(piece, Template)]
        required = sum(
            piece.cuts[0].length if piece.cuts else len(piece.data) for piece in templates
        )
        if required > MAX_BODY:
            assembly = ASSEMBLY.pack(flags, 0, 0, 0, 0, 0, self._row, 0, *[0] * MAX_PIECES)
            return PLAN.pack(0, 0, 0, 0, Form.TOO_LONG, answer.outcome) + assembly
        if len(pieces) > MAX_PIECES or not all(template.fits for template in templates):
            return pass_plan()

        refs = [
            self._store.share(piece.to_bytes()) if isinstance(piece, Template) else piece
            for piece in pieces
        ]
        authorities = _records([item for item in answer.authority if item.role not in _FOUND_LATER])
        if authorities > 255 or 0 in refs:
            return pass_plan()
        memory = self._store.memory
        length = sum(FRAGMENT.unpack_from(memory, ref)[0] for ref in refs if ref >= REACH)
        counts = _records(answer.answer), _records(answer.additional) - dropped
        head = flags, authorities, len(refs), soa, variable, dropped > 0, self._row, extra
        assembly = ASSEMBLY.pack(*head, *refs, *[0] * (MAX_PIECES - len(refs)))
        return PLAN.pack(length, 0, *counts, Form.ASSEMBLED, answer.outcome) + assembly
