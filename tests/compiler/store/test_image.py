"""The image as a file, and as a store that takes updates."""

import struct
from random import Random

import pytest

from hairpin.compiler import ImageError, ZoneError, ZoneImage
from hairpin.compiler.store import image as images
from hairpin.compiler.store import image_file
from hairpin.compiler.store.image import Image, StoreFull, compile_image
from hairpin.compiler.store.layout import CHUNK, REACH, Outcome
from hairpin.compiler.zone.name import from_text
from hairpin.compiler.zone.rrset import A, RRset
from support import cases
from support.server import hairpin, zone_text
from support.shared import REPO
from support.tiers import make_query, patch, zones_of


@pytest.fixture
def saved(tmp_path):
    image_file.write(tmp_path / "image", compile_image(zones_of(*cases.ZONES)).zones)
    return tmp_path / "image"


def hosts(count):
    return zones_of(zone_text(records="".join(f"h{n} A 192.0.2.1\n" for n in range(count))))[0]


def with_host(zone, label):
    return zone.edited({from_text(f"{label}.example.org."): (RRset(A, 0, 60, (bytes(4),)),)})


def outcome(tiers, label):
    return tiers.ask_quickly(make_query(f"{label}.example.org.")).outcome


def test_an_image_of_format_1_still_answers(tiers):
    tiers.show(Image(image_file.read(REPO / "tests/compiler/store/format-1.image")))
    for case in cases.CASES.values():
        query = make_query(cases.spelt(case.name), case.rdtype, case.size)
        cases.check(case, query, tiers.ask_quickly(query).wire)


def test_a_saved_image_holds_its_zones_whole(saved):
    loaded = image_file.read(saved)
    for zone in zones_of(*cases.ZONES):
        assert list(loaded[zone.origin].rrsets()) == list(zone.rrsets())


def test_any_damage_is_refused(saved):
    whole = saved.read_bytes()
    random = Random(1)
    for at in [*range(100), *random.sample(range(len(whole)), 200)]:
        flipped = whole[:at] + bytes((whole[at] ^ 1 << random.randrange(8),)) + whole[at + 1 :]
        for damaged in (flipped, whole[:at], whole + whole[: at + 1]):
            saved.write_bytes(damaged)
            with pytest.raises(ImageError, match=r"damaged|not a Hairpin image|has format"):
                image_file.read(saved)


def test_a_newer_format_is_named(saved):
    whole = saved.read_bytes()
    saved.write_bytes(whole[:8] + struct.pack("<I", 3) + whole[12:])
    with pytest.raises(ImageError, match="format 3, and this release reads up to 2"):
        image_file.read(saved)


def test_a_staged_change_is_invisible_until_the_flip_and_touches_little(tiers):
    zone = hosts(30_000)
    image = compile_image([zone])
    used = image.used
    image.stage(image.patch({zone.origin: with_host(zone, "new")}))
    tiers.show(image)
    assert outcome(tiers, "new") == Outcome.NXDOMAIN
    image.flip()
    tiers.show(image)
    assert outcome(tiers, "new") == Outcome.ANSWER
    assert image.used - used < REACH
    assert image.used > 2 * CHUNK
    assert {outcome(tiers, f"h{n}") for n in range(0, 30_000, 7)} == {Outcome.ANSWER}


def test_growth_ends_in_store_full_with_the_live_version_whole(tiers):
    zone = hosts(10)
    image = compile_image([zone])
    added = 0
    with pytest.raises(StoreFull, match="no free"):
        for added in range(0, 20_000, 50):
            for number in range(added, added + 50):
                zone = with_host(zone, f"n{number}")
            patch(image, [zone])
    image.flip()
    tiers.show(image)
    assert added > 1000
    assert {outcome(tiers, f"n{n}") for n in range(added)} == {Outcome.ANSWER}
    assert outcome(tiers, f"n{added}") == Outcome.NXDOMAIN


def test_glue_and_the_data_of_an_alias_target_are_stored_once():
    records = "ns.host AAAA 2001:db8::6161:6161\nhost TXT the-targets-text\n"
    records += "".join(f"{'d' * (n % 9)}{n} NS ns.host\nc{n} CNAME host\n" for n in range(200))
    image = compile_image(zones_of(zone_text(records=records)))
    stored = image.memory[: image.used]
    # Once beside its own name, and once for all that refer to it.
    assert stored.count(b"\0\0\0\0aaaa") == stored.count(b"the-targets-text") == 2


def test_the_public_interface(tmp_path):
    file = tmp_path / "example.org.zone"
    file.write_text(zone_text(serial=5))
    ZoneImage.compile(file).save(tmp_path / "image")
    image = ZoneImage.load(tmp_path / "image")
    assert image.serials == ZoneImage.compile({"example.org": file}).serials == {"example.org.": 5}
    assert image.query("WWW.example.org").answer[0][0].address == "192.0.2.80"
    with pytest.raises(ValueError, match="given twice"):
        ZoneImage.compile([file, file])
    file.write_text(zone_text(records="www A 1.2.3"))
    with pytest.raises(ZoneError, match=r"example.org.zone:6: "):
        ZoneImage.compile([file])


def test_compile_and_query_from_the_command_line(tmp_path):
    file, image = tmp_path / "parent.zone", tmp_path / "image"
    file.write_text(cases.PARENT)
    assert hairpin("compile", file, "-o", file).returncode == 2
    assert hairpin("compile", file, "-o", tmp_path / "no/image").returncode == 1
    assert hairpin("compile", file, "-o", image).returncode == 0
    hit = hairpin("query", file, "www.example.org").stdout
    assert "www.example.org. 300 IN A 192.0.2.80" in hit
    assert "tier: xdp" in hit
    assert "tier: userspace" in hairpin("query", image, "q.moved.example.org", "TXT").stdout
    assert hairpin("query", file, "www.example.org", "NOPE").returncode == 2


def test_the_pilot_search_copes_with_parts_that_are_nearly_full(tiers, monkeypatch):
    """Among ten million names, some parts are this full by chance."""
    monkeypatch.setattr(images, "NAMES_PER_PART", 890)
    apex = "$ORIGIN example.org.\n$TTL 60\n@ SOA ns h 1 1 1 1 1\n@ NS ns.example.\n"
    tiers.serve(apex + "$GENERATE 1-100000 h$ A 192.0.2.1\n")
    assert {outcome(tiers, f"h{n}") for n in range(1, 100_001, 97)} == {Outcome.ANSWER}
