"""`hairpin zone dump`, `flush`, `freeze`, `thaw` and `purge`."""

import stat
import subprocess
from dataclasses import replace

import dns.rcode
import pytest

from hairpin.control.lab.network import Lab
from hairpin.control.transfer.service import VerbError
from support.server import Server, zone_text
from support.shared import needs_root
from support.zones_peers import PEERS, Peer
from support.zones_rig import ORIGIN, WIRE_ORIGIN, Primary, Rig, addition, lines, parsed

CONFIG = f'[[zone]]\norigin = "{ORIGIN}"\nfile = "zone"\nallow_update = ["127.0.0.1"]\n'
WWW, NEW = "www A 192.0.2.80\n", "new A 192.0.2.1\n"
AWKWARD = r"""
a\.b\032c TXT "quote \" semicolon ; byte \200" ""
\$x 7 MX 0 .
*.w CNAME \@
sub NS ns.sub
ns.sub AAAA 2001:db8::1
_s._tcp SRV 1 2 3 ns
@ CAA 0 issue "ca.example"
@ HTTPS 1 . alpn=h2 port=8443
private TYPE65280 \# 3 010203
"""


def holds(text, serial, records):
    return lines(parsed(text)) == lines(parsed(zone_text(serial=serial, records=records)))


def test_a_zone_that_takes_updates_is_edited_between_freeze_and_thaw(tmp_path):
    (file := tmp_path / "zone").write_text(zone_text())
    with Server(tmp_path, config=CONFIG) as server:
        assert not server.ask(addition("new")).rcode()
        assert "wrote serial 2" in server.run("zone", "freeze", ORIGIN).stdout
        text = file.read_text()
        assert holds(text, 2, WWW + NEW)
        assert server.ask(addition("late")).rcode() == dns.rcode.REFUSED
        assert "frozen" in server.run("status").stdout

        file.write_text(text + "half-typed (")
        assert "is frozen" in server.client.reload()[0]
        done = server.run("zone", "thaw", ORIGIN)
        assert (done.returncode, "still frozen" in done.stderr) == (1, True)

        file.write_text(text.replace("192.0.2.1\n", "192.0.2.2\n"))
        assert server.run("zone", "thaw", ORIGIN).returncode == 0
        assert not server.ask(addition("late", "TXT", "x")).rcode()
        dumped = server.run("zone", "dump", ORIGIN).stdout
        assert holds(dumped, 4, f"{WWW}new A 192.0.2.2\nlate TXT x")

        done = server.run("zone", "purge", ORIGIN)
        assert (done.returncode, "--force" in done.stderr) == (1, True)
        assert server.run("zone", "purge", "-f", ORIGIN).returncode == 0
        assert not server.ask(f"late.{ORIGIN}", "TXT").answer
        done = server.run("zone", "flush", "other.test")
        assert (done.returncode, done.stderr) == (1, "other.test.: no such zone is served\n")


@needs_root
def test_a_dump_has_the_same_records_in_every_peer_and_in_hairpin(tmp_path):
    (tmp_path / "zone").write_text(zone_text(records=AWKWARD))
    expected = lines(parsed(zone_text(serial=2, records=AWKWARD + NEW)))
    with Server(tmp_path, config=CONFIG) as server:
        assert not server.ask(addition("new")).rcode()
        dumped = server.run("zone", "dump", ORIGIN).stdout
    with Rig(tmp_path, dumped, state_dir=tmp_path / "other") as rig:
        assert (lines(rig.zone), rig.report.warnings) == (expected, [])
    for kind in PEERS:
        with Lab() as lab:
            peer = Peer(kind, lab, tmp_path, dumped)
            peer.reach(2)
            assert peer.records() == expected, kind


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path, zone_text() + "; a comment\n") as rig:
        yield rig


def test_a_flush_with_nothing_to_write_keeps_the_comments(rig):
    rig.service.flush(WIRE_ORIGIN)
    assert "; a comment" in rig.file.read_text()


def test_a_flush_goes_through_a_link_and_keeps_the_mode(rig):
    target = rig.file.rename(rig.file.with_name("target"))
    target.chmod(0o640)
    rig.file.symlink_to(target)
    rig.add("new")
    rig.service.flush(WIRE_ORIGIN)
    assert holds(target.read_text(), 2, WWW + NEW)
    assert (rig.file.is_symlink(), stat.S_IMODE(target.stat().st_mode)) == (True, 0o640)
    assert not rig.restart().warnings
    rig.reload(zone_text(serial=3))
    assert lines(rig.zone) == lines(parsed(zone_text(serial=3)))


@pytest.mark.parametrize("verb", ["flush", "freeze"])
@pytest.mark.parametrize("edit", ["other TXT unread\n", "broken ("])
def test_edits_that_have_not_been_read_are_never_overwritten(rig, verb, edit):
    rig.add("new")
    rig.file.write_text(text := zone_text() + edit)
    with pytest.raises(VerbError, match=str(rig.file)):
        getattr(rig.service, verb)(WIRE_ORIGIN)
    assert (rig.file.read_text(), rig.status.frozen) == (text, False)


def test_a_template_that_another_zone_reads_is_never_overwritten(tmp_path):
    template = zone_text().partition("\n")[2]
    with Rig(tmp_path, template) as rig:
        rig.specs.append(replace(rig.specs[0], origin=b"\5other\0"))
        assert not rig.reload().errors
        rig.add("new")
        with pytest.raises(VerbError, match="also read by other"):
            rig.service.flush(WIRE_ORIGIN)
        assert rig.file.read_text() == template


@needs_root
def test_a_flush_to_a_full_disk_leaves_the_file_whole(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4k", "tmpfs", disk], check=True)
    try:
        with Rig(disk, state_dir=tmp_path / "state") as rig:
            rig.add("new")
            with pytest.raises(VerbError, match="No space left"):
                rig.service.flush(WIRE_ORIGIN)
            assert (rig.file.read_text(), list(disk.iterdir())) == (zone_text(), [rig.file])
            assert rig.restart().zones[0].serial == 2
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_purging_a_removed_zone_leaves_nothing_of_it_and_all_of_the_others(rig):
    rig.add("new")
    other = rig.journal.with_name("example.org.primary.test.primary")
    other.touch()
    specs, rig.specs = rig.specs, []
    rig.reload()
    rig.service.purge(WIRE_ORIGIN, force=False)
    assert list(other.parent.iterdir()) == [other]
    with pytest.raises(VerbError, match="nothing of one is stored"):
        rig.service.purge(WIRE_ORIGIN, force=False)
    rig.specs = specs
    assert rig.reload().zones[0].serial == 1


def test_a_frozen_secondary_follows_once_it_is_thawed(tmp_path):
    with Primary() as primary, Rig(tmp_path, primaries=(primary.remote,)) as rig:
        rig.reach(1)
        rig.service.freeze(WIRE_ORIGIN)
        primary.offer(zone_text(serial=2))
        rig.reload()
        assert "frozen" in rig.service.refresh(WIRE_ORIGIN, retransfer=False)[0]
        assert rig.zone.serial == 1
        rig.service.thaw(WIRE_ORIGIN)
        rig.reach(2)
