"""After any sequence of UPDATE messages, the patched store answers as a fresh compile does."""

import itertools
import mmap
import tempfile
from ctypes import sizeof
from pathlib import Path

import dns.message
import dns.rcode
from hypothesis import given, settings
from hypothesis import strategies as st

from hairpin.bpf import abi
from hairpin.bpf.path import NativePath
from hairpin.bpf.settings import PathSettings, write_settings
from hairpin.compiler.store.image import StoreFull, compile_image
from hairpin.compiler.text.zonefile import parse_zone
from hairpin.control.userspace.responder import respond
from support.tiers import patch
from support.zones_rig import LOOPBACK, ORIGIN, WIRE_ORIGIN, Rig, lines, new_update

NAMES = ["@", "a", "b.a", "c.b.a", "*.a", "*", "ns", "www"]
TARGETS = st.sampled_from(["a", "b.a", "x.a", "ns", "www", "elsewhere."])
RECORDS = st.one_of(
    st.tuples(st.just("A"), st.sampled_from(["192.0.2.1", "192.0.2.2"])),
    st.tuples(st.sampled_from(["CNAME", "DNAME", "NS"]), TARGETS),
    st.tuples(st.just("MX"), TARGETS.map("1 {}".format)),
)
STEPS = st.tuples(st.sampled_from(NAMES), RECORDS, st.sampled_from([None, None, None, 0, 1, 2]))
QUERIES = [
    dns.message.make_query(f"{prefix}{name}.{ORIGIN}".replace("@.", ""), rtype).to_wire()
    for prefix, name, rtype in itertools.product(["", "x."], NAMES, ["A", "MX", "NS"])
]


def answers(image):
    shared = mmap.mmap(-1, sizeof(abi.Shared))
    write_settings(shared, PathSettings())
    path = NativePath(image.memory, shared)
    return [
        path.answer(query, LOOPBACK, None)[1]
        or respond(image.zones, PathSettings(), query, LOOPBACK, None)[1]
        for query in QUERIES
    ]


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.lists(st.lists(STEPS, min_size=1, max_size=3), min_size=3, max_size=10))
def test_updates_give_the_answers_of_a_fresh_compile(updates):
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder)) as rig:
        image = compile_image([rig.zone])
        for steps in updates:
            update = new_update()
            for name, record, fields in steps:
                if fields is None:
                    update.add(name, 60, *record)
                else:
                    update.delete(name, *record[:fields])
            before = rig.zone
            if rcode := rig.ask(update).rcode():
                # Names below a DNAME, or NS at a wildcard, which secondaries would not follow.
                assert rcode == dns.rcode.REFUSED and rig.zone is before
                added = {rtype for _, (rtype, _), fields in steps if fields is None}
                assert added & {"DNAME", "NS"} or any(" DNAME " in line for line in lines(before))
            try:
                patch(image, [rig.zone])
            except StoreFull:
                image = compile_image([rig.zone])
        fresh = parse_zone("\n".join(sorted(lines(rig.zone))), WIRE_ORIGIN).zone
        assert answers(image) == answers(compile_image([fresh]))
        assert lines(rig.restart().zones[0]) == lines(fresh)
