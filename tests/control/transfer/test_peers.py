"""The real `hairpin serve` with real NSD, Knot, BIND and nsupdate."""

import random
import subprocess

import dns.message
import dns.rcode
import pytest

from support.server import Server, eventually, zone_text
from support.shared import needs_root
from support.zones_peers import KEY_TOML, PEERS, Peer, exchange, program, serial_at, transferred
from support.zones_rig import (
    ORIGIN,
    SECRET,
    addition,
    lines,
    new_update,
    numbered,
    parsed,
    their_key,
)

pytestmark = needs_root

VARIED = "_sip._tcp SRV 0 0 5060 sip\nold DNAME new\nx TYPE65280 \\# 2 abcd\n"
PRIMARY = f"""{KEY_TOML}
[[zone]]
origin = "{ORIGIN}"
file = "zone"
allow_transfer = ["transfer"]
allow_update = ["transfer"]
"""
NOTIFY = 'notify = [{address = "192.0.2.2", key = "transfer"}]\n'
SECONDARY = f"""{KEY_TOML}
[[zone]]
origin = "{ORIGIN}"
primaries = [{{address = "192.0.2.2", key = "transfer"}}]
allow_transfer = ["transfer"]
"""


def versions(kind):
    """The serial wraps between the two. NSD 4.6 cannot send a record over 16 KB."""
    records = VARIED + "large TXT " + " ".join(["x" * 255] * (50 if kind == "nsd" else 100)) + "\n"
    return (
        zone_text(serial=2**32 - 1, records=records + numbered(600)),
        zone_text(serial=5, records=records + numbered(600, start=20) + "\nns 60 TXT new"),
    )


def reach(server, serial):
    eventually(lambda: serial_at(server.lab.client, server.address) == serial)


def signed(message):
    message.use_tsig(their_key())
    return message


@pytest.mark.parametrize("kind", PEERS)
def test_hairpin_follows_a_peer(tmp_path, lab, kind):
    first, second = versions(kind)
    peer = Peer(kind, lab, tmp_path, first)
    peer.reach(2**32 - 1)
    with Server(tmp_path, config=SECONDARY, lab=lab) as server:
        reach(server, 2**32 - 1)
        assert transferred(lab.client, server.address) == lines(parsed(first))
        peer.load(second)
        reach(server, 5)  # by NOTIFY: the refresh is an hour away
        assert transferred(lab.client, server.address) == lines(parsed(second))
        assert server.addresses(f"h619.{ORIGIN}") == {"10.0.2.107"}
        # NSD keeps no differences unless it is told to.
        assert f"serial 5 by {'AXFR' if kind == 'nsd' else 'IXFR'}" in server.log
        assert "trying AXFR" not in server.log


@pytest.mark.parametrize("kind", PEERS)
def test_a_peer_follows_hairpin(tmp_path, lab, kind):
    first, second = versions(kind)
    (tmp_path / "zone").write_text(first)
    with Server(tmp_path, config=PRIMARY + NOTIFY, lab=lab) as server:
        peer = Peer(kind, lab, tmp_path)
        peer.reach(2**32 - 1)
        assert peer.records() == lines(parsed(first))
        (tmp_path / "zone").write_text(second)
        server.client.reload()
        peer.reach(5)
        assert server.ask(signed(addition("new"))).rcode() == dns.rcode.NOERROR
        peer.reach(6)
        expected = second.replace("admin 5", "admin 6") + "new A 192.0.2.1"
        assert peer.records() == lines(parsed(expected))
        assert (server.log.count("sending AXFR"), server.log.count("sending IXFR")) == (1, 2)


def test_a_wrong_key_is_named_and_leaves_the_last_good_zone(tmp_path, lab):
    peer = Peer("bind", lab, tmp_path, zone_text())
    peer.reach(1)
    with Server(tmp_path, config=SECONDARY, lab=lab) as server:
        reach(server, 1)
        server.config_path.write_text(SECONDARY.replace(SECRET, "d3Jvbmc="))
        server.client.reload()
        error = eventually(lambda: server.client.status()["zones"][0]["error"])
        assert "rejected TSIG key transfer. (BADSIG" in error
        assert server.addresses(f"www.{ORIGIN}") == {"192.0.2.80"}


def test_the_kernel_stops_serving_an_expired_zone(tmp_path, lab):
    peer = Peer("nsd", lab, tmp_path, zone_text().replace("3600 600 86400", "1 1 3"))
    peer.reach(1)
    with Server(tmp_path, config=SECONDARY, lab=lab) as server:
        reach(server, 1)
        peer.process.terminate()
        eventually(lambda: server.ask(f"www.{ORIGIN}").rcode() == dns.rcode.SERVFAIL)
        server.kill()
        assert server.ask(f"www.{ORIGIN}").rcode() == dns.rcode.SERVFAIL
        server.start()
        assert server.ask(f"www.{ORIGIN}").rcode() == dns.rcode.SERVFAIL


def test_nsupdate_and_dig_work_with_a_key(tmp_path, lab):
    def run(name, *arguments, script="", secret=SECRET):
        command = lab.client.command(program(name), "-y", f"hmac-sha256:transfer:{secret}")
        return subprocess.run(
            [*command, *arguments], input=script, capture_output=True, text=True, timeout=60
        )

    def nsupdate(script, *arguments, **options):
        script = f"server {server.address}\n{script}\nsend\n"
        return run("nsupdate", *arguments, script=script, **options)

    (tmp_path / "zone").write_text(zone_text())
    with Server(tmp_path, config=PRIMARY, lab=lab) as server:
        # With no `zone` line, nsupdate first finds the zone by a signed query.
        add = f"prereq nxdomain new.{ORIGIN}\nupdate add new.{ORIGIN} 60 A 192.0.2.1"
        assert nsupdate(add).returncode == 0
        assert server.addresses(f"new.{ORIGIN}") == {"192.0.2.1"}
        assert "YXDOMAIN" in nsupdate(add).stderr
        remove = f"zone {ORIGIN}\nupdate delete new.{ORIGIN}"
        assert "BADSIG" in nsupdate(remove, secret="d3Jvbmc=").stderr
        assert nsupdate(remove, "-v").returncode == 0
        assert server.ask(f"new.{ORIGIN}").rcode() == dns.rcode.NXDOMAIN
        output = run("dig", f"@{server.address}", ORIGIN, "IXFR=1").stdout
        assert "XFR size: 8 records" in output
        assert "verif" not in output


def random_update(chance):
    data = {
        "A": ["192.0.2.1", "192.0.2.2"],
        "TXT": ["a", "A"],
        "CNAME": ["a", "b.a"],
        "NS": ["ns.example.net.", "ns.example.com."],
        "PTR": ["a", "www"],
    }

    def pick():
        rtype = chance.choice(list(data))
        name = chance.choice(["@", "a", "b.a", "www", "*.c"][: 4 if rtype == "NS" else 5])
        return [name, rtype, chance.choice(data[rtype])]

    update = new_update()
    if chance.random() < 0.4:
        update.present(*pick()[: chance.randint(1, 3)])
    elif chance.random() < 0.4:
        update.absent(*pick()[: chance.randint(1, 2)])
    for _ in range(chance.randint(1, 3)):
        name, *rest = pick()
        if chance.random() < 0.6:
            update.add(name, chance.choice([60, 300]), *rest)
        else:
            update.delete(name, *rest[: chance.randint(0, 2)])
    return signed(update)


def test_random_updates_end_as_they_do_in_bind(tmp_path, lab):
    def without_soa(records):
        return {line for line in records if " SOA " not in line}

    chance = random.Random(2136)
    (tmp_path / "zone").write_text(zone_text())
    peer = Peer("bind", lab, tmp_path, zone_text(), extra="allow-update { key transfer; };")
    with Server(tmp_path, config=PRIMARY, lab=lab) as server:
        peer.reach(1)
        for _ in range(150):
            update = random_update(chance)
            theirs = exchange(lab.client, peer.address, update).rcode()
            assert server.ask(update, tcp=True).rcode() == theirs, update
            ours = transferred(lab.client, server.address)
            assert without_soa(ours) == without_soa(peer.records()), update
