"""A patched store, a fresh one and the resolver give the same replies."""

import subprocess
import sys

import pytest

from hairpin.compiler.store.image import Stale, compile_image
from hairpin.compiler.store.layout import REACH, Outcome
from hairpin.compiler.zone.name import from_text
from hairpin.compiler.zone.rrset import A, RRset
from support import generated
from support.evolving import evolve
from support.server import zone_text
from support.shared import REPO
from support.tiers import make_query, patch, zones_of


@pytest.mark.parametrize("seeds", [range(n, n + 10) for n in range(0, 40, 10)], ids=str)
def test_zones_that_come_change_and_go(seeds):
    answered, asked = map(sum, zip(*map(evolve, seeds), strict=True))
    assert answered > 0.85 * asked


def with_host(zone, name):
    return zone.edited({from_text(name): (RRset(A, 0, 60, (bytes(4),)),)})


@pytest.mark.parametrize("style", ["nsec", "nsec3", "opt-out"])
def test_one_name_added_to_a_signed_zone_rewrites_little(tiers, style):
    records = [(f"host-number-{n}.{generated.ORIGIN}", "A", "192.0.2.1") for n in range(401)]
    image = compile_image([generated.zone(records[1:], style)])
    used = image.used
    patch(image, [generated.zone(records, style, serial=2)])
    assert image.used - used < 2 * REACH < used / 20
    tiers.show(image)
    assert tiers.ask(make_query(records[0][0], dnssec=True)).outcome == Outcome.ANSWER


def test_a_new_serial_does_not_touch_the_aliases_of_the_apex(tiers):
    before, after = (
        zones_of(zone_text(serial=serial, records="$GENERATE 1-5000 c$ CNAME @"))
        for serial in (1, 2)
    )
    image = compile_image(before)
    used = image.used
    patch(image, after)
    assert image.used - used < REACH
    tiers.show(image)
    reply = tiers.ask(make_query("c7.example.org.", "SOA"))
    assert reply.from_kernel
    assert reply.message.answer[1][0].serial == 2


def test_patches_to_different_zones_may_be_made_side_by_side(tiers):
    one, two = zones_of(zone_text(), zone_text("example.net."))
    image = compile_image([one, two])
    patches = [
        image.patch({one.origin: with_host(one, "new.example.org.")}),
        image.patch({two.origin: with_host(two, "new.example.net.")}),
    ]
    for each in reversed(patches):
        image.stage(each)
    image.flip()
    tiers.show(image)
    for name in ("new.example.org.", "new.example.net."):
        assert tiers.ask(make_query(name)).outcome == Outcome.ANSWER


def test_a_patch_is_stale_once_the_zone_around_it_has_changed():
    outer, inner = zones_of(zone_text(), zone_text("sub.example.org."))
    image = compile_image([outer])
    nesting = image.patch({inner.origin: inner})
    image.stage(image.patch({outer.origin: with_host(outer, "x.sub.example.org.")}))
    with pytest.raises(Stale):
        image.stage(nesting)
    image.flip()
    with pytest.raises(Stale):
        image.stage(nesting)


def test_a_zone_past_its_deadline_fails_and_the_others_go_on(tiers):
    late, early, _ = zones = zones_of(*map(zone_text, ("late.", "early.", "never.")))
    image = compile_image(zones)

    def outcomes():
        tiers.show(image)
        names = ("www.late.", "missing.late.", "www.early.", "www.never.")
        return [tiers.ask(make_query(name)).outcome.name for name in names]

    image.set_deadline(early.origin, 2**32 - 1)
    image.set_deadline(late.origin, 1)
    assert outcomes() == ["SERVFAIL", "SERVFAIL", "ANSWER", "ANSWER"]
    for zone in with_host(late, "a.late."), with_host(late, "b.late."):
        image.stage(image.patch({late.origin: zone}))
        image.flip()
        assert outcomes() == ["SERVFAIL", "SERVFAIL", "ANSWER", "ANSWER"]
    image.set_deadline(early.origin, 2)
    image.set_deadline(late.origin, None)
    assert outcomes() == ["ANSWER", "NXDOMAIN", "SERVFAIL", "ANSWER"]


def test_zones_that_share_a_deadline_are_put_off_one_by_one(tiers):
    origins = [f"z{n}." for n in range(4)]
    image = compile_image(zones_of(*map(zone_text, origins)))
    for origin in origins:
        image.set_deadline(from_text(origin), 1)
    late = set(origins)
    for origin, when in ("z1.", None), ("z3.", 2**32 - 1), ("z2.", None), ("z0.", 2**32 - 1):
        image.set_deadline(from_text(origin), when)
        late.remove(origin)
        tiers.show(image)
        outcomes = {each: tiers.ask(make_query(f"www.{each}")).outcome for each in origins}
        assert {each for each in origins if outcomes[each] == Outcome.SERVFAIL} == late


def test_the_same_under_the_sanitizers():
    command = [sys.executable, REPO / "scripts/fuzz_store.py", "--seed=1000", "--seeds=6"]
    assert subprocess.check_output(command, text=True).startswith("4,320 questions agree")
