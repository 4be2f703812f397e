"""Zones at the limits of the formats, compiled and patched, against the resolver."""

import base64
import ctypes
import hashlib
import mmap
import struct
from itertools import product

import pytest

from hairpin.bpf import abi
from hairpin.bpf.path import NativePath
from hairpin.bpf.settings import PathSettings, write_settings
from hairpin.compiler.store.image import compile_image
from hairpin.compiler.zone.name import sort_key, suffixes
from hairpin.compiler.zone.rrset import RRset
from hairpin.compiler.zone.zone import Zone
from hairpin.control.userspace.responder import respond
from support.evolving import (
    ANY,
    CLIENT,
    CNAME,
    DNAME,
    DS,
    MX,
    NS,
    NSEC,
    NSEC3,
    NSEC3PARAM,
    RRSIG,
    SOA,
    TXT,
    A,
    content,
)
from support.tiers import patch

ORIGIN = b"\1z\0"
ADDRESS = {A: [bytes(4)]}


def name(*labels):
    return b"".join(bytes([len(label)]) + label for label in labels) + ORIGIN


def longest(byte, spare=0):
    return name(byte * (59 - spare), *[byte * 63] * 3)


def hashed(owner, salt=b"", iterations=0):
    for _ in range(iterations + 1):
        owner = hashlib.sha1(owner + salt).digest()
    return name(base64.b32hexencode(owner).lower())


def zone_of(data, style, serial=1, salt=b"", iterations=0, signature=8, chained=None):
    """The chain's owners are real, and its other fields and the signatures are filler."""
    data = {owner: dict(node) for owner, node in data.items()}
    data.setdefault(ORIGIN, {})[SOA] = [ORIGIN * 2 + struct.pack("!5I", serial, 1, 1, 1, 60)]
    if style == "nsec":
        for node in data.values():
            node[NSEC] = [ORIGIN + b"\0\1\1"]
    elif style == "nsec3":
        parameters = b"\1\0" + iterations.to_bytes(2) + bytes([len(salt)]) + salt
        data[ORIGIN][NSEC3PARAM] = [parameters]
        for owner in {above for each in chained or data for above in suffixes(each)} - {b"\0"}:
            data[hashed(owner, salt, iterations)] = {NSEC3: [parameters + b"\x14" + bytes(20)]}
    nodes = {}
    for owner, node in data.items():
        sets = [RRset(rtype, 0, 60, tuple(rdatas)) for rtype, rdatas in node.items()]
        for rtype in node if style != "unsigned" else ():
            rdata = rtype.to_bytes(2) + bytes(16) + ORIGIN + bytes(signature)
            sets.append(RRset(RRSIG, rtype, 60, (rdata,)))
        nodes[owner] = tuple(sets)
    return Zone.unavailable(ORIGIN).edited(nodes)


def agreeing(image, owners):
    """How many replies come from the store. All of those must be the resolver's."""
    write_settings(shared := mmap.mmap(-1, ctypes.sizeof(abi.Shared)), settings := PathSettings())
    path, answered = NativePath(image.memory, shared), 0
    names = {label + owner for owner in owners for label in (b"", b"\1\0", b"\1\xff")}
    for owner, rtype, dnssec in product(names, (A, MX, TXT, DS, RRSIG, ANY, 1001, 1299), (0, 1)):
        if len(owner) > 255:
            continue
        query = struct.pack("!6H", 1, 0, 1, 0, 0, 1) + owner + struct.pack("!HH", rtype, 1)
        query += struct.pack("!BHHIH", 0, 41, 1232, dnssec << 15, 0)
        outcome, reply = path.answer(query, CLIENT, None)
        if reply:
            wanted, right = respond(image.zones, settings, query, CLIENT, None)
            assert (outcome, content(reply)) == (wanted, content(right)), (owner, rtype, dnssec)
            answered += 1
    return answered


def aliased(node):
    return {name(b"t"): node, name(b"c"): {CNAME: [name(b"t")]}, name(b"*", b"w"): node}


SHAPES = {
    "longest names": {longest(byte): ADDRESS for byte in (b"\0", b"\1", b"*", b"\xff")},
    "rewritten to the limit": {
        name(b"d"): {DNAME: [longest(b"\0", spare=2)]},
        b"\1a" + longest(b"\0", spare=2): ADDRESS,
        longest(b"\1", spare=2): {DNAME: [ORIGIN]},
    },
    "most labels": {name(*[b"\0"] * 126): {NS: [name(*[b"\1"] * 126)]}},
    "many types": aliased({rtype: [b"x"] for rtype in range(1000, 1300)}),
    "types in a large node": aliased({TXT: [b"\xff" * 256], 1001: [bytes(900)], **ADDRESS}),
    "many records": aliased({1001: [n.to_bytes(2) for n in range(200)], 1299: [b""], **ADDRESS}),
    "longest data": aliased({1001: [bytes(60000)], 1299: [bytes(1100)]}),
    "longest chain": {
        name(b"*", b"%d" % n): {CNAME: [name(b"a", b"%d" % (n + 1))]} for n in range(34)
    },
}


@pytest.mark.parametrize("style", ["unsigned", "nsec", "nsec3"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_shape_is_answered_rightly_when_it_is_compiled_and_when_it_is_patched_in(shape, style):
    data = SHAPES[shape]
    zone, empty = (zone_of(each, style, salt=b"\xff" * 255, iterations=1) for each in (data, {}))
    owners = sorted(data, key=sort_key)[:4]
    image = compile_image([zone])
    assert (answered := agreeing(image, owners))
    patch(image, [empty])
    assert agreeing(image, owners[:1])
    patch(image, [zone])
    assert agreeing(image, owners) == answered


@pytest.mark.parametrize("style", ["nsec", "nsec3"])
@pytest.mark.parametrize("size", [500, 1400, 60000])
def test_signatures_that_fill_a_datagram(style, size):
    data = aliased(ADDRESS)
    assert agreeing(compile_image([zone_of(data, style, signature=size)]), [ORIGIN, *data])


def test_a_change_among_many_types_at_the_apex_reaches_its_aliases():
    def version(serial, last):
        apex = {rtype: [b"x"] for rtype in range(1000, 1020)} | {1299: [last]}
        return zone_of({ORIGIN: apex, name(b"c"): {CNAME: [ORIGIN]}}, "unsigned", serial)

    image = compile_image([version(1, b"old")])
    patch(image, [version(2, b"new")])
    assert agreeing(image, [name(b"c")])


def test_filling_the_gaps_of_an_opt_out_chain_is_one_patch():
    """Were each new link to touch all that its gap held, the patch would pass its budget."""
    cuts = {name(b"%d" % n): {NS: [b"\1x\0"]} for n in range(1500)}
    image = compile_image([zone_of(cuts, "nsec3", chained=[ORIGIN])])
    patch(image, [zone_of(cuts, "nsec3", serial=2)])
    assert agreeing(image, list(cuts)[::500])


def test_a_small_zone_that_takes_long_to_hash_can_be_cancelled():
    def cancel(done, total):
        raise InterruptedError

    hosts = {name(b"%d" % n): ADDRESS for n in range(400)}
    zone = zone_of(hosts, "nsec3", salt=bytes(255), iterations=65535, chained=[ORIGIN])
    with pytest.raises(InterruptedError):
        compile_image([zone], cancel)
