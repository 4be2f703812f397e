"""Nested zones that change at random, and a check of a patched store against the resolver.

The zones are wide enough for their search trees to have several levels. Chains are real and
signatures are filler. A version is an edit of the last, so tables have several runs.
"""

import base64
import ctypes
import hashlib
import mmap
import struct
import zlib
from ipaddress import ip_address
from random import Random

from hairpin.bpf import abi
from hairpin.bpf.path import NativePath
from hairpin.bpf.settings import PathSettings, write_settings
from hairpin.compiler.store.image import Image, StoreFull
from hairpin.compiler.zone.name import is_within, parent, sort_key, suffixes
from hairpin.compiler.zone.rrset import RRset
from hairpin.compiler.zone.zone import Zone
from hairpin.control.userspace.responder import respond

A, NS, CNAME, SOA, MX, TXT, AAAA, DNAME, DS, RRSIG, NSEC = 1, 2, 5, 6, 15, 16, 28, 39, 43, 46, 47
NSEC3, NSEC3PARAM, HTTPS, ANY = 50, 51, 65, 255
ASKED = [A, A, AAAA, NS, CNAME, SOA, MX, TXT, DNAME, DS, DS, RRSIG, NSEC, HTTPS, ANY, 999]
ORIGINS = [b"\1z\0", b"\1a\1z\0", b"\1b\1a\1z\0", b"\1a\1b\1z\0", b"\0"]
STYLES = ["unsigned", "nsec", "nsec", "nsec3", "opt-out", "patchy"]
CLIENT = ip_address("192.0.2.1")
_COMMON = [b"a", b"b", b"*", b"\0", b"\1", b"\xff" * 63, b"sharing-prefix"]
_PREFIXES = [b"", b"", b"sharin", b"sharing", b"sharing-prefix", b"\0\0", b"\xff" * 7]


def _label(random, common):
    if random.random() < common:
        return random.choice(_COMMON)
    tail = bytes(random.choices(b"\0\1*-09abmnz\xff", k=random.randrange(1, 3)))
    return random.choice(_PREFIXES) + tail


def _below(random, name, depth, common):
    for _ in range(depth):
        label = _label(random, common)
        name = bytes([len(label)]) + label + name if len(name) + len(label) < 255 else name
    return name


class Source:
    """What one zone is made from."""

    def __init__(self, random, origin):
        self.random, self.origin, self.serial, self.data = random, origin, 0, {}
        self.style, self.common = random.choice(STYLES), random.choice([0.2, 0.5, 0.9])
        self.nodes, self.zone = {}, Zone.unavailable(origin)
        for _ in range(random.choice([3, 15, 90])):
            self.add()

    def name(self):
        random = self.random
        if self.data and random.random() < 0.4:
            near = random.choice(list(self.data))
            return _below(random, near, random.choice([0, 0, 0, 1]), self.common)
        return _below(random, self.origin, random.choice([0, 1, 1, 1, 1, 2, 3]), self.common)

    def add(self):
        random, owner = self.random, self.name()
        host = random.choice([self.name(), self.name(), self.name().upper(), b"\5other\0"])
        rtype, rdata = random.choice(
            [(A, random.randbytes(4))] * 4
            + [(AAAA, random.randbytes(16)), (TXT, b"\xfa" + bytes([random.randrange(3)]) * 250)]
            + [(CNAME, host), (NS, host), (MX, b"\0\1" + host)] * 2
            + [(DNAME, host), (DS, bytes(36))]
            + [(HTTPS, bytes([0, random.randrange(2)]) + random.choice([host, b"\0"]))]
        )
        at_apex = owner == self.origin and (rtype in (CNAME, DS) or random.random() < 0.8)
        node = self.data.get(owner, {})
        if not (at_apex or CNAME in node or (rtype == CNAME and node) or rtype == DNAME in node):
            self.data.setdefault(owner, {}).setdefault(rtype, {})[rdata.lower()] = rdata

    def edit(self):
        random = self.random
        for _ in range(random.choice([0, 1, 1, 2, 12])):
            if self.data and random.random() < 0.45:
                owner = random.choice(list(self.data))
                del self.data[owner][random.choice(list(self.data[owner]))]
                if not self.data[owner]:
                    del self.data[owner]
            else:
                self.add()
        if random.random() < 0.05:
            self.style = random.choice(STYLES)

    def next_version(self):
        self.serial += 1
        sets = {o: {t: list(r.values()) for t, r in node.items()} for o, node in self.data.items()}
        soa = self.origin * 2 + struct.pack("!5I", self.serial, 1, 1, 1, 60)
        sets.setdefault(self.origin, {})[SOA] = [soa]
        signed = self._chain(sets) if self.style != "unsigned" else {}
        nodes = {}
        for owner, node in sets.items():
            nodes[owner] = [RRset(rtype, 0, 300, tuple(rdatas)) for rtype, rdatas in node.items()]
            for rtype in signed.get(owner, ()):
                mark = zlib.crc32(repr(node[rtype]).encode()).to_bytes(4)
                signature = rtype.to_bytes(2) + bytes(16) + self.origin + mark
                nodes[owner].append(RRset(RRSIG, rtype, 300, (signature,)))
        changed = {o: tuple(nodes.get(o, ())) for o in {*nodes, *self.nodes}}
        changed = {o: node for o, node in changed.items() if nodes.get(o) != self.nodes.get(o)}
        self.nodes, self.zone = nodes, self.zone.edited(changed)
        return self.zone

    def _chain(self, sets):
        """Adds it to `sets`. Returns the types that are signed at each owner."""
        origin = self.origin
        cuts = {owner for owner, node in sets.items() if NS in node and owner != origin}
        hiding = cuts | {owner for owner, node in sets.items() if DNAME in node}
        seen = sorted((o for o in sets if hiding.isdisjoint(suffixes(parent(o)))), key=sort_key)
        if self.style == "patchy":
            seen = [o for o in seen if o == origin or zlib.crc32(o) % 4 == 0]
        if self.style in ("nsec", "patchy"):
            for owner, following in zip(seen, [*seen[1:], origin], strict=True):
                sets[owner][NSEC] = [following + bytes([0, 1, len(sets[owner])])]
        else:
            opt_out = self.style == "opt-out"
            salt, rounds = (b"", 1) if opt_out else (b"\xc0\xff", 2)
            parameters = bytes([0, rounds - 1, len(salt)]) + salt
            sets[origin][NSEC3PARAM] = [b"\1\0" + parameters]
            kept = [o for o in seen if not (opt_out and o in cuts and DS not in sets[o])]
            ring = []
            for digest in {n for o in kept for n in suffixes(o) if is_within(n, origin)}:
                for _ in range(rounds):
                    digest = hashlib.sha1(digest + salt).digest()
                ring.append(digest)
            ring.sort()
            for digest, following in zip(ring, [*ring[1:], ring[0]], strict=True):
                seen.append(owner := b"\x20" + base64.b32hexencode(digest).lower() + origin)
                sets[owner] = {NSEC3: [bytes([1, opt_out]) + parameters + b"\x14" + following]}
        return {o: [t for t in sets[o] if o not in cuts or t in (DS, NSEC)] for o in seen}


def _expand(wire, at):
    """A name in lower case, and the offset after it."""
    name, end = b"", 0
    while length := wire[at]:
        if length >= 0xC0:
            target = (length & 0x3F) << 8 | wire[at + 1]
            assert target < at
            end, at = end or at + 2, target
        else:
            name, at = name + wire[at : at + length + 1], at + length + 1
    return name.lower() + b"\0", end or at + 1


def content(wire):
    """The flags, the answer section in order, and the other two sorted."""
    at, sections = _expand(wire, 12)[1] + 4, []
    for count in struct.unpack_from("!3H", wire, 6):
        sections.append([])
        for _ in range(count):
            owner, at = _expand(wire, at)
            rtype, _, ttl, length = struct.unpack_from("!HHIH", wire, at)
            start, at = at + 10, at + 10 + length
            inner = start + 2 * (rtype == MX)
            data = wire[start:inner]
            for _ in range({NS: 1, CNAME: 1, MX: 1, SOA: 2}.get(rtype, 0)):
                name, inner = _expand(wire, inner)
                data += name
            sections[-1].append((owner, rtype, ttl, data + wire[inner:at]))
    assert at == len(wire)
    return wire[2:4], sections[0], sorted(sections[1]), sorted(sections[2])


def _query(random, source):
    name = source.name()
    if random.random() < 0.2:
        name = parent(name) or name
    name = _below(random, name, random.choice([0, 0, 0, 1, 1, 2]), source.common)
    opt = struct.pack("!BHHIH", 0, 41, 1232, (random.random() < 0.7) << 15, 0)
    question = name + struct.pack("!HH", random.choice(ASKED), 1)
    return struct.pack("!6H", 1, 0, 1, 0, 0, 1) + question + opt


def evolve(seed, steps=12, questions=60):
    """Returns how many replies came from the store, and how many were asked for."""
    random, settings = Random(seed), PathSettings()
    write_settings(shared := mmap.mmap(-1, ctypes.sizeof(abi.Shared)), settings)
    sources = [Source(random, origin) for origin in ORIGINS[: random.choice([1, 1, 2, 5])]]
    image = Image({s.origin: s.next_version() for s in sources if random.random() < 0.8})
    answered = 0
    for step in range(steps):
        changes = {}
        for source in random.sample(sources, random.randint(1, len(sources))):
            source.edit()
            gone = [None, Zone.unavailable(source.origin)] * (1 + 2 * (len(sources) > 1))
            changes[source.origin] = random.choice([source.next_version()] * 25 + gone)
        try:
            image.stage(image.patch(changes))
            image.flip()
        except StoreFull:  # the mirrors of DNAMEs can fill a store this small
            image = Image({o: zone for o, zone in (image.zones | changes).items() if zone})
        fresh = Image(dict(image.zones))
        patched, rebuilt = (NativePath(each.memory, shared) for each in (image, fresh))
        for _ in range(questions):
            query = _query(random, random.choice(sources))
            outcome, reply = patched.answer(query, CLIENT, None)
            assert (outcome, reply) == rebuilt.answer(query, CLIENT, None), (seed, step, query)
            if reply:
                wanted, right = respond(image.zones, settings, query, CLIENT, None)
                assert (outcome, content(reply)) == (wanted, content(right)), (seed, step, query)
                answered += 1
    return answered, steps * questions
