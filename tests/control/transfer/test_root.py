"""The real root zone, through real servers."""

import re
import signal
import subprocess
import tomllib
from ipaddress import ip_address

import dns.flags
import dns.message
import dns.query
import dns.rcode

from hairpin.compiler.text.zonefile import read_zone
from support.server import Server, eventually
from support.shared import DATA, REPO, needs_data, needs_root
from support.zones_peers import KEY_TOML, Peer, Prober, exchange, program, serial_at
from support.zones_rig import SECRET

pytestmark = [needs_root, needs_data]

OLD, NEW = 2025103001, 2025103100
SECONDARY = f"""{KEY_TOML}
[[zone]]
origin = "."
primaries = [{{address = "192.0.2.2", key = "transfer"}}]
allow_transfer = ["transfer"]
"""


def root(serial):
    return DATA / "root" / f"root-{serial}.zone"


def test_consecutive_root_zones_go_through_as_an_ixfr_under_load(tmp_path, lab):
    """Hairpin to Hairpin from reloaded files, and on to dig from the secondary's journal."""
    file = tmp_path / "root.zone"
    file.write_bytes(root(OLD).read_bytes())
    config = f"""{KEY_TOML}
        [[zone]]
        origin = "."
        file = "{file}"
        allow_transfer = ["transfer"]
        notify = [{{address = "192.0.2.1", key = "transfer"}}]
    """
    primary = Server(tmp_path / "primary", "--listen", "192.0.2.2", config=config, listen=False)
    primary.command = lab.client.command(*primary.command)
    names = ".", "com.", "www.example.org.", "no-such-name."
    queries = [dns.message.make_query(name, "SOA", want_dnssec=True) for name in names]
    with primary, Server(tmp_path / "secondary", config=SECONDARY, lab=lab) as secondary:
        eventually(lambda: serial_at(lab.client, secondary.address, ".") == OLD)
        (tmp_path / "queries").write_text("".join(f"{name} NS\n" for name in names))
        # dnsperf's default of 100 signed replies in flight can overflow its own socket.
        flags = f"-s {secondary.address} -D -q 40 -Q 20000 -l 120 -d {tmp_path}/queries".split()
        load = lab.spawn(lab.client, program("dnsperf"), *flags, stdout=subprocess.PIPE)
        with Prober(secondary, queries) as prober:
            eventually(lambda: sum(secondary.client.stats()["answered"].values()) > 5000)
            file.write_bytes(root(NEW).read_bytes())
            primary.client.reload()
            eventually(lambda: f"serial {NEW} by IXFR" in secondary.log)
        load.send_signal(signal.SIGINT)
        report = load.communicate()[0].decode()
        print(report, prober.sent, "probes")
        assert re.search(r"Queries lost: +0 ", report)
        assert int(re.search(r"Queries completed: +(\d+)", report)[1]) > 1000
        # Every signature changed, so each query saw just the old reply and then just the new.
        assert (prober.missed, [len(seen) for seen in prober.replies]) == (0, [2] * len(names))
        dig = program("dig"), "-y", f"hmac-sha256:transfer:{SECRET}", f"@{secondary.address}", "."
        lab.client.run(*dig, f"IXFR={OLD}")
        assert f"sending IXFR from serial {OLD} to {NEW}" in secondary.log
        copy = lab.client.run(*dig, "AXFR", "+noall", "+answer")
    (tmp_path / "copy").write_text(copy)
    found, expected = (read_zone(path, b"\0").zone for path in (tmp_path / "copy", root(NEW)))
    assert not found.changed_names(expected)
    # Its ZONEMD digest and signatures are a check that owes nothing to Hairpin.
    verify = program("ldns-verify-zone"), "-ZZ", "-t", "20251031120000", tmp_path / "copy"
    subprocess.run(verify, check=True, capture_output=True)


def test_the_local_root_example_serves_a_validating_resolver(tmp_path, lab):
    text = (REPO / "docs/examples/local-root.toml").read_text()
    example = tomllib.loads(text)
    assert all(ip_address(address).is_global for address in example["zone"][0]["primaries"])
    config = re.sub(r"(?s)primaries = \[.*?\]", 'primaries = ["192.0.2.2"]', text)
    assert tomllib.loads(config)["zone"] == [{"origin": ".", "primaries": ["192.0.2.2"]}]
    zone = root(NEW).read_text()
    Peer("nsd", lab, tmp_path, zone, origin=".", acl_key="NOKEY").reach(NEW)
    server = Server(tmp_path, config=config, listen=False)
    server.command = lab.server.command(*server.command)
    (tmp_path / "anchor").write_text("".join(re.findall(r"(?m)^\.\s.*\sDNSKEY\s+257 .*\n", zone)))
    (advice,) = re.findall(r"(?s)```\n(server:.*?)```", (REPO / "docs/transfers.md").read_text())
    (tmp_path / "unbound.conf").write_text(
        f"""server:
            username: ""
            chroot: ""
            pidfile: ""
            use-syslog: no
            trust-anchor-file: "{tmp_path}/anchor"
            val-override-date: "20251031120000"
        {advice}"""
    )
    with server:
        eventually(lambda: serial_at(lab.server, "127.12.12.12", ".") == NEW)
        lab.spawn(lab.server, program("unbound"), "-d", "-c", tmp_path / "unbound.conf")
        eventually(lambda: serial_at(lab.server, "127.0.0.1", ".") == NEW)
        for name, rcode in ("org.", dns.rcode.NOERROR), ("no-such-name.", dns.rcode.NXDOMAIN):
            query = dns.message.make_query(name, "DS", want_dnssec=True)
            reply = exchange(lab.server, "127.0.0.1", query)
            assert (reply.rcode(), reply.flags & dns.flags.AD) == (rcode, dns.flags.AD)
