"""The single statement of what the right answer is. The store is tested against it."""

from collections.abc import Mapping

from hairpin.compiler._c import Outcome
from hairpin.compiler.zone.name import (
    MAX_LENGTH,
    ROOT,
    WILDCARD_LABEL,
    Name,
    fold,
    is_within,
    parent,
    suffixes,
)
from hairpin.compiler.zone.rrset import (
    AAAA,
    ANY,
    CNAME,
    DNAME,
    DS,
    MX,
    NS,
    NSEC,
    NSEC3,
    RRSIG,
    SOA,
    SRV,
    A,
    RRset,
    find,
)
from hairpin.compiler.zone.zone import Zone

from .answer import NXDOMAIN, REFUSED, SERVFAIL, YXDOMAIN, Answer, Item
from .denial import chain_of
from .view import Place, View

MAX_CHAIN = 32  # CNAMEs in one reply; the client's resolver carries on from the last

# Where in its data a record names the host whose addresses are worth adding.
_SERVICES = (64, 65)  # SVCB and HTTPS
_HOST_OFFSET = {NS: 0, MX: 2, SRV: 6, **dict.fromkeys(_SERVICES, 2)}


def enclosing_zone(zones: Mapping[Name, Zone], name: Name) -> Zone | None:
    return next(filter(None, map(zones.get, suffixes(name))), None)


def answering_zone(zones: Mapping[Name, Zone], qname: Name, qtype: int) -> Zone | None:
    if qtype == DS and qname in zones and qname != ROOT:
        # RFC 4035 section 3.1.4.1: DS belongs to the parent, if we hold the parent.
        above = enclosing_zone(zones, parent(qname))
        if above and View(above).locate(qname) == (Place.CUT, qname):
            return above
    return enclosing_zone(zones, qname)


def resolve(zones: Mapping[Name, Zone], qname: Name, qtype: int, dnssec: bool = False) -> Answer:
    zone = answering_zone(zones, qname, qtype)
    if zone is None:
        return Answer(REFUSED, False, Outcome.REFUSED)
    return Resolver(zone).resolve(qname, qtype, dnssec)


def negative_soa(zone: Zone, dnssec: bool) -> Item:
    """RFC 2308 section 3: its TTL is the lesser of its own and MINIMUM."""
    assert zone.soa is not None
    ttl = min(zone.soa.ttl, int.from_bytes(zone.soa.rdatas[0][-4:]))
    signatures = find(zone.apex, RRSIG, SOA) if dnssec else None
    return Item(
        zone.origin,
        zone.soa._replace(ttl=ttl),
        signatures._replace(ttl=ttl) if signatures else None,
    )


class Resolver:
    """Answers from one zone. Aliases are followed only inside it, as Knot and BIND do."""

    def __init__(self, zone: Zone) -> None:
        self.view = View(zone)
        self.chain = chain_of(self.view)
        self._soa = [negative_soa(zone, dnssec) for dnssec in (False, True) if zone.soa]

    def resolve(self, qname: Name, qtype: int, dnssec: bool) -> Answer:
        origin = self.view.origin
        if not self._soa:
            return Answer(SERVFAIL, False, Outcome.SERVFAIL)
        visited = [qname]
        reply = Answer()
        dnssec = dnssec and self.view.signed
        while target := self._step(reply, visited[-1], qtype, dnssec):
            if target in visited or len(visited) == MAX_CHAIN or not is_within(target, origin):
                break
            visited.append(target)
        reply.authority = sorted(dict.fromkeys(reply.authority), key=_is_proof)
        return reply

    def _step(self, reply: Answer, name: Name, qtype: int, dnssec: bool) -> Name | None:
        """Add what the zone says of one name. Returns the alias to follow, if any."""
        place, reached = self.view.locate(name)
        if place is Place.REDIRECTED:
            return self._redirect(reply, name, reached, qtype, dnssec)
        if place is Place.CUT and not (qtype == DS and reached == name):
            self._refer(reply, reached, dnssec)
            return None
        chain = self.chain if dnssec else None
        source = name if place is not Place.MISSING else WILDCARD_LABEL + reached
        if place is Place.MISSING and not self.view.exists(source):
            reply.rcode = NXDOMAIN
            proofs = chain.no_name(name, reached) if chain else []
            self._deny(reply, Outcome.NXDOMAIN, dnssec, proofs)
            return None

        items = self._data(source, qtype, dnssec)
        if not items:
            proofs = []
            if chain and source == name:
                proofs = chain.no_data(name)
            elif chain:
                proofs = chain.no_wildcard_data(name, reached)
            self._deny(reply, Outcome.NODATA, dnssec, proofs)
            return None
        if source != name:
            items = [item._replace(owner=name) for item in items]
            reply.authority += chain.no_closer_match(name, reached) if chain else []
            if not reply.answer:
                reply.outcome = Outcome.WILDCARD
        # A chain may come back to ask for the DNAME that it passed through.
        reply.answer += [item for item in items if item not in reply.answer]
        rrset = items[0].rrset
        if rrset.rtype == CNAME and qtype not in (CNAME, ANY):
            return fold(rrset.rdatas[0])
        if qtype in _HOST_OFFSET:
            self._add_addresses(reply, items[0], dnssec)
        return None

    def _data(self, name: Name, qtype: int, dnssec: bool) -> list[Item]:
        if qtype == RRSIG and (signatures := self.view.signatures(name)):
            return signatures
        if qtype == ANY:
            # RFC 8482 section 4.1: one set is enough.
            types = [rtype for rtype in self.view.types(name) if rtype != RRSIG]
            qtype = min(types, key=lambda rtype: (rtype == NSEC, rtype), default=ANY)
        item = self.view.item(name, qtype, dnssec) or self.view.item(name, CNAME, dnssec)
        return [item] if item else []

    def _deny(self, reply: Answer, outcome: Outcome, dnssec: bool, proofs: list[Item]) -> None:
        reply.outcome = outcome
        reply.authority += [self._soa[dnssec], *proofs]

    def _redirect(
        self, reply: Answer, name: Name, owner: Name, qtype: int, dnssec: bool
    ) -> Name | None:
        """RFC 6672 section 3.2."""
        dname = self.view.item(owner, DNAME, dnssec)
        assert dname is not None
        if not reply.answer:
            reply.outcome = Outcome.DNAME
        if dname not in reply.answer:
            reply.answer.append(dname)
        target = name[: -len(owner)] + fold(dname.rrset.rdatas[0])
        if len(target) > MAX_LENGTH:
            reply.rcode = YXDOMAIN
            return None
        cname = RRset(CNAME, 0, dname.rrset.ttl, (target,))
        reply.answer.append(Item(name, cname))
        return None if qtype in (CNAME, ANY) else target

    def _refer(self, reply: Answer, cut: Name, dnssec: bool) -> None:
        servers = self.view.item(cut, NS, False)
        assert servers is not None
        if not reply.answer:
            reply.authoritative = False
            reply.outcome = Outcome.REFERRAL
        reply.authority.append(servers)
        if dnssec and (ds := self.view.item(cut, DS, True)):
            reply.authority.append(ds)
        elif dnssec and self.chain:
            reply.authority += self.chain.no_data(cut)
        self._add_addresses(reply, servers, dnssec, cut)

    def _add_addresses(
        self, reply: Answer, item: Item, dnssec: bool, cut: Name | None = None
    ) -> None:
        """Glue inside `cut` comes first and must fit (RFC 9471); the rest is optional."""
        view, rtype = self.view, item.rrset.rtype
        # RFC 9460 section 4.1: a service's target brings its own set of that type too.
        wanted = (A, AAAA, rtype) if rtype in _SERVICES else (A, AAAA)
        for host in dict.fromkeys(_host(item, rdata) for rdata in item.rrset.rdatas):
            if host is None or not is_within(host, view.origin):
                continue
            # Only name servers are given addresses from beneath a cut.
            if rtype != NS and view.locate(host)[0] is not Place.EXACT:
                continue
            for each in wanted:
                if (found := view.item(host, each, dnssec)) and found != item:
                    optional = not (cut and is_within(host, cut))
                    reply.additional.append(found._replace(optional=optional))
        reply.additional.sort(key=lambda item: item.optional)


def _host(item: Item, rdata: bytes) -> Name | None:
    """No reader vouches for the data of SVCB, so the name may be unsound."""
    start = end = _HOST_OFFSET[item.rrset.rtype]
    while end < len(rdata) and 0 < rdata[end] < 64:
        end += rdata[end] + 1
    if end >= len(rdata) or rdata[end] or end - start >= MAX_LENGTH:
        return None
    if end == start and item.rrset.rtype in _SERVICES:
        # RFC 9460 section 2.5: the root means the owner, or with priority 0 that there is none.
        return item.owner if any(rdata[:2]) else None
    return fold(rdata[start : end + 1])


def _is_proof(item: Item) -> bool:
    return item.rrset.rtype in (NSEC, NSEC3)
