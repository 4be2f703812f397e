"""Forgotten serials, stale copies, reused names and bad disks, through a real server."""

import subprocess
from contextlib import contextmanager

import dns.query
import dns.rcode
import dns.tsig
import dns.xfr
import dns.zone
import pytest

from support.server import Server, eventually, zone_text
from support.shared import needs_root
from support.zones_rig import ORIGIN, SECRET, Primary, addition, lines, new_update

OPEN = f"""
[[zone]]
origin = "{ORIGIN}"
file = "zone"
allow_transfer = ["127.0.0.1"]
allow_update = ["127.0.0.1"]
"""
WWW = "www A 192.0.2.80\n"
EMPTY = "version = 1"


@pytest.fixture
def server(tmp_path):
    (tmp_path / "zone").write_text(zone_text())
    with Server(tmp_path, config=OPEN) as server:
        yield server


def save(server, serial, records):
    (server.folder / "zone").write_text(zone_text(serial=serial, records=records))


def restart(server):
    server.stop()
    server.start()


def follow(server, zone=None):
    """As a secondary would: by IXFR, if it holds a version."""
    zone = zone or dns.zone.Zone(ORIGIN, relativize=False)
    query, _ = dns.xfr.make_query(zone)
    dns.query.inbound_xfr(server.address, zone, query, port=server.port, timeout=30)
    return zone


def update(server, message):
    assert server.ask(message, tcp=True).rcode() == dns.rcode.NOERROR


def removal(name):
    message = new_update()
    message.delete(name)
    return message


@pytest.mark.parametrize("how", ["reload", "restart", "update"])
def test_an_edit_under_the_old_serial_reaches_secondaries_with_the_next_serial(server, how):
    secondary = follow(server)
    save(server, 1, "www A 192.0.2.81")
    restart(server) if how == "restart" else server.client.reload()
    assert "serial 1 is not newer than 1" in server.log
    if how == "update":
        update(server, addition("new"))
    else:
        save(server, 2, "www A 192.0.2.81\nnew A 192.0.2.1")
        server.client.reload()
    restart(server)
    assert lines(follow(server, secondary)) == lines(follow(server))
    update(server, addition("newer"))
    assert lines(follow(server, secondary)) == lines(follow(server))
    assert "sending IXFR from serial 2 to 3" in server.log


def test_a_stale_copy_in_the_file_does_not_bring_a_deleted_record_back(server):
    update(server, addition("new"))
    follow(server).to_file(str(server.folder / "zone"), relativize=False)
    update(server, removal("new"))
    server.client.reload()
    assert server.ask(f"new.{ORIGIN}").rcode() == dns.rcode.NXDOMAIN


def test_a_zone_that_returns_with_another_file_has_none_of_the_former_updates(server):
    update(server, addition("former"))
    server.config_path.write_text(EMPTY)
    server.client.reload()
    save(server, 1, "www A 192.0.2.99")
    server.config_path.write_text(OPEN)
    warnings = server.client.reload()
    assert server.ask(f"former.{ORIGIN}").rcode() == dns.rcode.NXDOMAIN
    (kept,) = (server.state_dir / "zones").glob("*former*")
    assert str(kept) in warnings[0]


def test_reloading_one_zone_leaves_every_other_setting_as_it_was(tmp_path):
    other = '[[zone]]\norigin = "other.test."\nfile = "other"\n'
    key = f'[[key]]\nname = "k"\nsecret = "{SECRET}"\n'
    (tmp_path / "zone").write_text(zone_text())
    (tmp_path / "other").write_text(zone_text("other.test."))
    with Server(tmp_path, config=f'server.identity = "old"\n{other}{OPEN}') as server:
        pending = f'server.identity = "new"\n{key}{other}allow_transfer = ["127.0.0.1"]\n'
        own = OPEN.replace('allow_update = ["127.0.0.1"]', 'allow_update = ["k"]')
        server.config_path.write_text(pending + own)
        server.client.reload(ORIGIN)
        assert str(server.ask("id.server.", "TXT", rdclass="CH").answer[0][0]) == '"old"'
        assert server.ask("other.test.", "AXFR", tcp=True).rcode() == dns.rcode.REFUSED
        message = addition("new")
        assert server.ask(message).rcode() == dns.rcode.REFUSED
        message.use_tsig(dns.tsig.Key("k.", SECRET))
        update(server, message)


def test_check_says_what_reload_would_and_changes_nothing(server):
    def stored():
        return {path: path.read_bytes() for path in server.state_dir.rglob("*") if path.is_file()}

    update(server, addition("www", data="192.0.2.1"))
    eventually(lambda: b" 2 - - " in (server.state_dir / "serials").read_bytes())
    save(server, 9, "www A 192.0.2.2")
    before = stored()
    checked = server.run("serve", "--check", "--config", server.config_path)
    assert (checked.returncode, "both changed www.example.org. A" in checked.stderr) == (1, True)
    save(server, 9, WWW + "other A 192.0.2.2")
    checked = server.run("serve", "--check", "--config", server.config_path)
    assert (checked.returncode, stored()) == (0, before)
    assert checked.stderr == server.run("reload").stderr != ""


def test_keys_that_everyone_can_read_get_a_warning(server):
    server.config_path.write_text(f'{OPEN}[[key]]\nname = "k"\nsecret = "{SECRET}"\n')
    server.config_path.chmod(0o644)
    assert "every user may read it" in "".join(server.client.reload())
    server.config_path.chmod(0o640)
    assert server.client.reload() == []


@contextmanager
def unwritable(folder, fault):
    folder.mkdir()
    options = {"read-only": "ro", "full": "nr_inodes=1"}[fault]
    subprocess.run(["mount", "-t", "tmpfs", "-o", options, "tmpfs", folder], check=True)
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


@needs_root
@pytest.mark.parametrize("fault", ["read-only", "full"])
def test_with_an_unwritable_state_directory_zones_stay_current_and_updates_fail(tmp_path, fault):
    (tmp_path / "zone").write_text(zone_text())
    with Primary(zone_text("example.net."), origin="example.net.") as primary:
        config = f'{OPEN}[[zone]]\norigin = "example.net."\nprimaries = "127.0.0.1@{primary.port}"'
        with unwritable(tmp_path / "state", fault), Server(tmp_path, config=config) as server:
            eventually(lambda: server.addresses("www.example.net."))
            primary.offer(zone_text("example.net.", 2, "www A 192.0.2.2"))
            save(server, 2, "www A 192.0.2.2")
            server.client.reload()
            server.client.reload("example.net.")
            for origin in ORIGIN, "example.net.":
                assert server.addresses(f"www.{origin}") == {"192.0.2.2"}
            assert "not stored" in server.client.status()["zones"][1]["error"]
            assert server.ask(addition("new")).rcode() == dns.rcode.SERVFAIL
            assert "is already using" in server.run("serve", "z", "--listen", "127.0.0.1:1").stderr
            assert server.run("stop").returncode == 0
