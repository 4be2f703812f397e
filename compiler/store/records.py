"""One record for each name: its plans for every type, and for all that lies below it."""

from collections.abc import Mapping
from itertools import islice

from hairpin.compiler.answers.answer import Answer
from hairpin.compiler.answers.resolver import answering_zone
from hairpin.compiler.answers.view import SUBTREE, Fact, Place
from hairpin.compiler.zone.name import MAX_LENGTH, WILDCARD_LABEL, Name, fold, is_within, sort_key
from hairpin.compiler.zone.rrset import ANY, CNAME, DNAME, DS, A, RRset, pack_node
from hairpin.compiler.zone.table import Run, Table
from hairpin.compiler.zone.zone import Zone

from .layout import MAX_ENTRIES, Outcome, Serves
from .packing import ENTRY, RECORD, REST, padded
from .planner import ANY_LABEL, Planner, pass_plan
from .space import Store
from .walk import names_under

# Names under a DNAME's target get a record under its owner too, so that the packet path never
# has to look a second name up. Past this many, userspace answers below that DNAME.
MAX_MIRRORED = 2000
MAX_MIRRORED_IN_ALL = 20_000  # bounds the time that a zone full of DNAMEs takes to compile

_UNUSED_TYPE = 0
_INLINE_BYTES = 64  # a plan this short is cheaper beside its name than behind another cache miss


class RecordWriter:
    """Writes the records of one version of a set of zones."""

    def __init__(
        self,
        store: Store,
        records: Store,
        zones: Mapping[Name, Zone],
        rows: Mapping[Name, int],
        proofs: dict[Name, dict[Name, int]],
    ) -> None:
        """Records go into `records`, and all that they refer to into `store`."""
        self._store = store
        self.records = records
        self._zones = zones
        self._rows = rows
        self._proofs = proofs
        self._planners: dict[Name, Planner] = {}
        self._consulted: set[Planner] = set()
        self.mirrors_left = MAX_MIRRORED_IN_ALL

    def planner(self, zone: Zone) -> Planner:
        origin = zone.origin
        if origin not in self._planners:
            if len(self._planners) > 64:
                self._planners.clear()
            proofs = self._proofs.setdefault(origin, {})
            self._planners[origin] = Planner(self._store, zone, self._rows[origin], proofs)
        self._consulted.add(self._planners[origin])
        return self._planners[origin]

    def take_reads(self) -> set[Fact]:
        """What the records written since the last call depend on."""
        reads: set[Fact] = set()
        for planner in self._consulted:
            reads |= planner.resolver.view.take_reads()
        self._consulted.clear()
        return reads

    def write(self, zone: Zone, name: Name) -> list[tuple[Name, int]]:
        """Names with their records' refs: none if no query can reach `name`, else it first."""
        planner = self.planner(zone)
        view = planner.resolver.view
        place, reached = view.locate(name)
        if reached != name:
            return []
        dname = view.item(name, DNAME, False) if place is Place.EXACT else None
        mirrors = self._mirrors(planner, name, fold(dname.rrset.rdatas[0])) if dname else []
        written = [(name, self._record(planner, name, below=mirrors is not None))]
        return written + [(mirror, self._record(planner, mirror)) for mirror in mirrors or ()]

    def _mirrors(self, planner: Planner, owner: Name, target: Name) -> list[Name] | None:
        """None if the names below the DNAME cannot all be planned."""
        view = planner.resolver.view
        if not is_within(target, view.origin):
            return None if is_within(view.origin, target) else []
        view.reads.add((target, SUBTREE))
        most = max(min(MAX_MIRRORED, self.mirrors_left), 1)
        names = list(islice(names_under(view.zone, target), most + 1))
        self.mirrors_left -= len(names)
        if len(names) > most or any(
            origin != view.origin and is_within(origin, owner) for origin in self._zones
        ):
            return None
        mirrors = (name[: -len(target)] + owner for name in names if name != target)
        return [mirror for mirror in mirrors if len(mirror) <= MAX_LENGTH]

    def leaf_rest(self, zone: Zone) -> int:
        """The Rest shared by an unsigned zone's names that have no children, alias or cut."""
        name = ANY_LABEL + zone.origin
        row = sort_key(name), pack_node([RRset(A, 0, 0, (bytes(4),))])
        example = Zone(zone.origin, Table((Run.from_sorted([row]), *zone.names.runs)), zone.hashed)
        planner = Planner(self._store, example, self._rows[zone.origin], {})
        ref = self._record(planner, name)
        return int(RECORD.unpack_from(self.records.memory, ref)[-1])

    def _record(self, planner: Planner, name: Name, below: bool = True) -> int:
        store = self._store
        other, entries, sample = self._plans(planner, name, False)
        below_entries: list[tuple[int, int, bytes]] = []
        if sample.outcome is Outcome.REFERRAL:
            below_other = other
        elif below and len(ANY_LABEL + name) <= MAX_LENGTH:
            below_other, below_entries, _ = self._plans(planner, name, True)
        else:
            below_other = [pass_plan()] * 2
        below_ref = store.share(self._entry_list(below_entries)) if below_entries else 0
        rest = REST.pack(*map(store.share, other + below_other), below_ref, len(below_entries))
        body = padded(name, 8) + self._entry_list(entries)
        head = RECORD.pack(len(name), len(entries), RECORD.size + len(body), store.share(rest))
        return self.records.add(head + body)

    def _entry_list(self, entries: list[tuple[int, int, bytes]]) -> bytes:
        listed = inline = b""
        for rtype, serves, plan in entries:
            if len(plan) <= _INLINE_BYTES and len(inline) < 4 * _INLINE_BYTES:
                ref = len(entries) * ENTRY.size + len(inline)
                inline += padded(plan, 8)
            else:
                ref = self._store.share(plan)
            listed += ENTRY.pack(rtype, serves, ref)
        return listed + inline

    def _plans(
        self, planner: Planner, name: Name, below: bool
    ) -> tuple[list[bytes], list[tuple[int, int, bytes]], Answer]:
        """The plans for any other type, the entries for particular types, and a sample answer."""
        qname = ANY_LABEL + name if below else name

        planned: list[tuple[Answer, bytes]] = []

        def plan_once(planner: Planner, answer: Answer) -> bytes:
            for earlier, plan in planned:
                if earlier == answer:
                    return plan
            planned.append((answer, planner.plan(answer, name, below)))
            return planned[-1][1]

        def plans(planner: Planner, qtype: int) -> tuple[list[bytes], Answer]:
            resolver = planner.resolver
            answer = resolver.resolve(qname, qtype, False)
            plain = plan_once(planner, answer)
            if not resolver.view.signed:
                return [plain, plain], answer
            return [plain, plan_once(planner, resolver.resolve(qname, qtype, True))], answer

        other, sample = plans(planner, _UNUSED_TYPE)
        serves: dict[tuple[int, bytes], int] = {}
        for qtype in self._types(planner, qname, sample):
            source = planner
            if qtype == DS and qname in self._zones:
                source = self.planner(answering_zone(self._zones, qname, DS) or self._zones[qname])
            pair, _ = plans(source, qtype)
            bits = (Serves.ANY_PLAIN, Serves.ANY_DO) if qtype == ANY else (Serves.PLAIN, Serves.DO)
            for plan, default, bit in zip(pair, other, bits, strict=True):
                if plan != default:
                    twins = (key for key in serves if key[1] == plan and qtype == ANY)
                    key = next(twins, (qtype, plan))
                    serves[key] = serves.get(key, 0) | bit
        entries = [(qtype, bits, plan) for (qtype, plan), bits in serves.items()]
        if len(entries) > MAX_ENTRIES:
            return [pass_plan()] * 2, entries[:MAX_ENTRIES], sample
        return other, entries, sample

    def _types(self, planner: Planner, qname: Name, sample: Answer) -> list[int]:
        """Every type whose answer may differ from `sample`, with ANY last."""
        view = planner.resolver.view
        types = {CNAME} if sample.answer else set()
        if qname in self._zones:
            types.add(DS)
        for name in sample.visited:
            place, reached = view.locate(name)
            if place is Place.EXACT:
                types.update(view.types(name))
            elif place is Place.MISSING:
                types.update(view.types(WILDCARD_LABEL + reached))
            elif place is Place.CUT and reached == name:
                types.add(DS)
        return [*sorted(types), ANY] if types else []
