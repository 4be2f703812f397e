"""No generated zone and query tells the three tiers and the resolver apart."""

import os
from random import Random

import dns.flags
import dns.message
from hypothesis import given, settings
from hypothesis import strategies as st

from hairpin.compiler.store.image import compile_image
from support import generated
from support.tiers import content, lines, make_query, patch

EXAMPLES = int(os.environ.get("HAIRPIN_EXAMPLES", "150"))
CHILD = "a." + generated.ORIGIN
styles = st.sampled_from(generated.STYLES)


def parse(wire):
    return dns.message.from_wire(wire, one_rr_per_rrset=True)


def check(tiers, records, seed, count):
    random = Random(seed)
    for name, rdtype, dnssec in generated.questions(records, random, count):
        size = random.choice([512, 1232])
        query = make_query(name, rdtype, size, dnssec)
        whole = tiers.userspace(query, tcp=True)
        expected = content(parse(tiers.resolve(query, tcp=True)))
        assert content(whole.message) == expected, (name, rdtype, dnssec)
        for section in expected[2:]:
            assert len(section) == len(set(section))

        reply = tiers.ask_quickly(query)
        assert len(reply.wire) <= size
        if len(whole.wire) <= size:
            assert reply.wire == whole.wire
        elif not reply.message.flags & dns.flags.TC:
            assert content(reply.message)[:4] == expected[:4]
            assert set(lines(reply.message.additional)) < set(expected[4])


def catalog(records, style, with_child, serial=1):
    zones = [generated.zone(records, style, serial=serial)]
    return [*zones, generated.zone(records, "unsigned", CHILD)] if with_child else zones


@settings(max_examples=EXAMPLES)
@given(generated.contents, styles, st.integers(0, 3), st.integers())
def test_tiers_agree_with_the_resolver(_tiers, records, style, child, seed):
    _tiers.configure()
    _tiers.show(compile_image(catalog(records, style, child == 3)))
    check(_tiers, records, seed, 40)


edits = st.tuples(st.lists(generated.records, max_size=2), st.integers(0, 20), st.integers(0, 9))


@settings(max_examples=EXAMPLES // 2)
@given(generated.contents, styles, st.lists(edits, min_size=1, max_size=5), st.integers())
def test_updates_give_the_same_answers_as_a_fresh_compile(_tiers, records, style, edits, seed):
    _tiers.configure()
    with_child = False
    mentioned = [*records]
    image = compile_image(catalog(records, style, with_child))
    for serial, (added, removed, event) in enumerate(edits, 2):
        records = [*records[:removed], *records[removed + 1 :], *added]
        mentioned += added
        with_child ^= event == 8
        style = generated.STYLES[removed % 5] if event == 9 else style
        zones = catalog(records, style, with_child, serial)
        patch(image, zones)

    queries = [
        make_query(name, rdtype, dnssec=dnssec)
        for name, rdtype, dnssec in generated.questions(mentioned, Random(seed), 100)
    ]
    _tiers.show(compile_image(zones))
    fresh = [_tiers.userspace(query) for query in queries]
    _tiers.show(image)
    assert [_tiers.ask_quickly(query) for query in queries] == fresh
