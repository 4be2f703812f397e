"""Every change is served or refused, whatever else is under way. Gates fix the order, not time."""

import gc
import threading
import weakref
from contextlib import closing
from ipaddress import ip_address

import pytest

from hairpin.bpf.path import NativePath
from hairpin.bpf.settings import PathSettings
from hairpin.compiler.store import image as images
from hairpin.compiler.store.image import Image, TooLarge, compile_image
from hairpin.compiler.zone.name import from_text
from hairpin.control.daemon import publisher as publishing
from hairpin.control.daemon.publisher import Publisher
from hairpin.control.kernel.datapath import Datapath, DatapathError
from support.server import zone_text
from support.tiers import make_query, zones_of

PATIENCE = 60  # only a failing test waits so long
LARGE = 300  # names, which no patch here may hold


def version(origin, hosts=1):
    """The changes that give a zone the names h1, h2 and so on."""
    (zone,) = zones_of(zone_text(origin, hosts, f"$GENERATE 1-{hosts} h$ A 192.0.2.1"))
    return {zone.origin: zone}


def outcome(datapath, name):
    path = NativePath(datapath.store, datapath.shared)
    return path.answer(make_query(name), ip_address("192.0.2.1"), None)[0].name


def compiled(monkeypatch, check=lambda zones: None):
    """A list that grows with each attempt at a new store."""
    attempts = []

    def make(zones, *rest):
        attempts.append(set(zones))
        check(zones)
        return Image(zones, *rest)

    monkeypatch.setattr(publishing, "Image", make)
    return attempts


class Gate:
    """Holds up the first call of a method, until the end of a `with`."""

    def __init__(self, owner, name):
        self._reached, self._opened = threading.Event(), threading.Event()
        method = getattr(owner, name)

        def held(*arguments):
            setattr(owner, name, method)
            self._reached.set()
            assert self._opened.wait(PATIENCE)
            return method(*arguments)

        setattr(owner, name, held)

    def __enter__(self):
        assert self._reached.wait(PATIENCE)

    def __exit__(self, *error):
        self._opened.set()


@pytest.fixture
def datapath(tmp_path, monkeypatch):
    monkeypatch.setattr(images, "MAX_PATCHED_NAMES", LARGE - 1)
    with Datapath([], "userspace", tmp_path) as datapath:
        zones = version("a.") | version("b.") | version("c.")
        datapath.start(compile_image(zones.values()), PathSettings())
        yield datapath


@pytest.fixture
def publisher(datapath):
    with closing(Publisher(datapath)) as publisher:
        yield publisher


def test_patches_go_on_during_a_rebuild_and_survive_it(datapath, publisher):
    first, gate = datapath.image, Gate(datapath, "prepare")
    large = publisher.submit(version("a.", LARGE))
    with gate:
        for changes in version("b.", 2), version("new.b."), {from_text("c."): None}:
            publisher.submit(changes).result(PATIENCE)
        assert [outcome(datapath, name) for name in ("h2.a.", "h2.b.")] == ["NXDOMAIN", "ANSWER"]
    large.result(PATIENCE)
    assert datapath.image is not first
    names = ("h2.a.", "h2.b.", "h1.new.b.", "h1.c.")
    assert [outcome(datapath, name) for name in names] == ["ANSWER"] * 3 + ["REFUSED"]


def test_a_rebuild_starts_over_if_it_has_missed_more_than_a_patch_holds(datapath, publisher):
    gate = Gate(datapath, "prepare")
    large = publisher.submit(version("a.", LARGE))
    with gate:
        for origin in "b.", "c.":
            publisher.submit(version(origin, 200)).result(PATIENCE)
    large.result(PATIENCE)
    assert {outcome(datapath, f"h200.{origin}.") for origin in "abc"} == {"ANSWER"}


def test_deadlines_survive_a_rebuild(datapath, publisher):
    publisher.set_deadline(from_text("a."), 1)
    publisher.set_deadline(from_text("b."), 1)
    gate = Gate(datapath, "prepare")
    large = publisher.submit(version("a.", LARGE))
    with gate:
        publisher.set_deadline(from_text("b."), None)
        publisher.set_deadline(from_text("c."), 1)
    large.result(PATIENCE)
    found = [outcome(datapath, f"h1.{origin}.") for origin in "abc"]
    assert found == ["SERVFAIL", "ANSWER", "SERVFAIL"]


def test_only_the_culprit_of_a_batch_fails_and_it_is_found_quickly(
    datapath, publisher, monkeypatch
):
    def refuse(zones):
        if from_text("z9.") in zones:
            raise TooLarge

    attempts, gate = compiled(monkeypatch, refuse), Gate(publisher, "_rebuild_waiting")
    futures = [publisher.submit(version(f"z{n}.", LARGE)) for n in range(32)]
    with gate:
        pass
    assert isinstance(futures.pop(9).exception(PATIENCE), TooLarge)
    assert [future.result(PATIENCE) for future in futures] == [None] * 31
    assert [outcome(datapath, f"h1.z{n}.") for n in (8, 9, 10)] == ["ANSWER", "REFUSED", "ANSWER"]
    assert len(attempts) <= 11


def test_closing_cancels_a_compile_and_fails_all_that_waits(datapath, publisher, monkeypatch):
    began, pause = threading.Event(), threading.Event()

    def endless(zones, progress, growth):
        began.set()
        while not pause.wait(0.01):
            progress(0, 1)

    monkeypatch.setattr(publishing, "Image", endless)
    futures = [publisher.submit(version("a.", LARGE))]
    assert began.wait(PATIENCE)
    futures.append(publisher.submit(version("b.", LARGE)))
    publisher.close()
    assert all(future.done() for future in futures)
    for future in *futures, publisher.submit(version("c.", 2)):
        with pytest.raises(DatapathError, match="stopping"):
            future.result(0)
    assert {outcome(datapath, f"h2.{origin}.") for origin in "abc"} == {"NXDOMAIN"}


def test_a_crowded_store_is_replaced_while_patches_go_on(datapath, publisher):
    first, gate = datapath.image, Gate(datapath, "prepare")
    versions = [version("a.", 250), version("a.")]
    while not first.is_crowded:
        versions.reverse()
        publisher.submit(versions[0]).result(PATIENCE)
    with gate:
        publisher.submit(version("b.", 2)).result(PATIENCE)
        assert datapath.image is first
        installed = Gate(publishing, "release_memory")
    with installed:
        assert not datapath.image.is_crowded
        assert outcome(datapath, "h2.b.") == "ANSWER"


def test_an_index_that_fills_is_replaced_before_a_change_has_to_wait(datapath, publisher):
    gate = Gate(datapath, "prepare")
    first, number = datapath.image, 0
    while not first.is_crowded:
        publisher.submit(version(f"z{(number := number + 1)}.", 30)).result(PATIENCE)
    with gate:
        publisher.submit(version("b.", 2)).result(PATIENCE)


def test_tidying_that_fails_is_not_tried_after_every_change(
    datapath, publisher, monkeypatch, caplog
):
    def refuse(zones):
        raise MemoryError("no memory")

    attempts, failed = compiled(monkeypatch, refuse), Gate(publishing, "release_memory")
    monkeypatch.setattr(Image, "is_crowded", True)
    publisher.submit(version("a.", 2)).result(PATIENCE)
    with failed:
        assert "cannot make a new store: no memory" in caplog.text
    for hosts in range(3, 30):
        publisher.submit(version("a.", hosts)).result(PATIENCE)
    publisher.close()
    assert len(attempts) == 1


def test_a_patch_for_a_store_that_has_gone_is_made_again(datapath, publisher):
    patch = datapath.image.patch

    def overtaken(changes, progress):
        datapath.image.patch = patch
        made = patch(changes, progress)
        publisher.submit(version("a.", LARGE)).result(PATIENCE)
        return made

    datapath.image.patch = overtaken
    publisher.submit(version("b.", 2)).result(PATIENCE)
    assert {outcome(datapath, name) for name in ("h2.a.", "h2.b.")} == {"ANSWER"}


def test_a_new_zone_is_served_though_the_one_around_it_never_rests(datapath, publisher):
    patch, child, overtakings = datapath.image.patch, version("sub.a."), []

    def overtaken(changes, progress=None):
        made = patch(changes, progress)
        if changes is child and len(overtakings) < 50:
            overtakings.append(version("a.", 2 + len(overtakings)))
            publisher.submit(overtakings[-1]).result(PATIENCE)
        return made

    datapath.image.patch = overtaken
    publisher.submit(child).result(PATIENCE)
    assert 1 < len(overtakings) < 10
    names = ("h1.sub.a.", f"h{1 + len(overtakings)}.a.")
    assert {outcome(datapath, name) for name in names} == {"ANSWER"}


def test_a_caller_that_gives_up_does_not_stop_later_changes(datapath, publisher):
    gate = Gate(datapath, "flipping")
    future = publisher.submit(version("a.", 2))
    with gate:
        future.cancel()
    future.result(PATIENCE)
    publisher.submit(version("b.", 2)).result(PATIENCE)


def test_a_change_fails_if_no_thread_can_start_and_the_next_is_served(publisher, monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    with monkeypatch.context() as scarce:
        scarce.setattr(threading.Thread, "start", refuse)
        assert isinstance(publisher.submit(version("a.", 2)).exception(0), RuntimeError)
    publisher.submit(version("a.", 2)).result(PATIENCE)


def test_a_version_that_needed_a_rebuild_is_not_kept_for_ever(datapath, publisher):
    class Changes(dict):
        pass

    changes, idle = Changes(version("a.", LARGE)), Gate(publishing, "release_memory")
    kept = weakref.ref(changes)
    publisher.submit(changes).result(PATIENCE)
    del changes
    with idle:
        gc.collect()
        assert kept() is None


def test_a_run_of_changes_waits_for_the_flipper(datapath, publisher, monkeypatch):
    monkeypatch.setattr(publishing, "_MOST_WAITING", 3)
    gate, futures = Gate(datapath, "flipping"), []
    bringing = threading.Thread(
        target=lambda: futures.extend(publisher.submit(version(f"z{n}.")) for n in range(8))
    )
    bringing.start()
    with gate:
        bringing.join(0.5)
        assert len(futures) <= 2
    bringing.join(PATIENCE)
    assert [each.result(PATIENCE) for each in futures] == [None] * 8
