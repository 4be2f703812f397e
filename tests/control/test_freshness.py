"""Secondary zones behind silent, grudging and second-hand primaries, through real servers."""

import socket
import time
import urllib.request
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dns.edns
import dns.flags
import dns.message
import dns.opcode
import dns.rcode
import dns.rrset
import pytest

from hairpin.control.lab.network import Lab, has_ipv6
from support.server import Server, eventually, free_port, zone_text
from support.shared import needs_root
from support.zones_rig import ORIGIN, Primary, parsed, transfer_request, transfer_wires

EXPIRE = dns.edns.GenericOption(9, b"")


def secondary(*ports, origin=ORIGIN, more=""):
    primaries = [f"127.0.0.1@{port}" for port in ports]
    return f'[[zone]]\norigin = "{origin}"\nprimaries = {primaries}\n{more}\n'


def with_timers(timers, **options):
    return zone_text(**options).replace("3600 600 86400", timers)


def zones(server):
    return server.client.status()["zones"]


def notify(origin):
    message = dns.message.make_query(origin, "SOA", flags=dns.flags.AA)
    message.set_opcode(dns.opcode.NOTIFY)
    return message


@contextmanager
def silent(port):
    """Takes datagrams and connections, and never replies."""
    with socket.create_server(("127.0.0.1", port)), socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", port))
        udp.setblocking(False)
        yield udp


def count_datagrams(sock):
    count = 0
    while True:
        try:
            sock.recv(512)
        except BlockingIOError:
            return count
        count += 1


def test_a_silent_primary_is_asked_for_one_zone_and_holds_up_none(tmp_path):
    origins, dead, metrics = [f"z{n}.test." for n in range(60)], free_port(), free_port()
    for origin in origins:
        (tmp_path / origin).write_text(zone_text(origin))
    own = 'allow_transfer = "127.0.0.1"\n'
    source = Server(
        tmp_path / "primary", config="".join(f'[[zone]]\nfile = "../{z}"\n{own}' for z in origins)
    )
    config = f'server.metrics = "127.0.0.1:{metrics}"\n'
    config += "".join(secondary(dead, source.port, origin=origin) for origin in origins)
    with source, silent(dead) as asked, Server(tmp_path, config=config) as server:
        eventually(lambda: {zone["serial"] for zone in zones(server)} == {1})
        (tmp_path / origins[-1]).write_text(zone_text(origins[-1], 2))
        source.client.reload()
        server.ask(notify(origins[-1]))
        eventually(lambda: zones(server)[-1]["serial"] == 2)
        eventually(lambda: server.client.status()["primaries"][0]["error"])
        assert count_datagrams(asked) < 10
        assert [zone["error"] for zone in zones(server)] == [None] * len(origins)

        zone, now = zones(server)[-1], time.time()
        assert now - 100 < zone["refreshed_at"] <= now
        assert zone["expires_at"] == pytest.approx(zone["refreshed_at"] + 86400, abs=30)
        assert zone["next_attempt_at"] > now + 3000
        shown = server.run("status").stdout.split("PRIMARY")[1].splitlines()
        assert shown[1].split()[:4] == [f"127.0.0.1@{dead}", "60", "-", "silent:"]
        assert shown[2].endswith("answering")
        assert shown[4].split()[3:6] == ["REFRESHED", "NEXT", "EXPIRES"]
        with urllib.request.urlopen(f"http://127.0.0.1:{metrics}/metrics") as page:
            rows = (line.split() for line in page.read().decode().splitlines() if line[0] != "#")
            values = {name: float(value) for name, value in rows}
        for port, up in (dead, 0), (source.port, 1):
            assert values[f'hairpin_primary_up{{primary="127.0.0.1@{port}"}}'] == up
        assert 86000 < values['hairpin_zone_expiry_seconds{zone="z0.test."}'] <= 86400
        assert 0 <= values['hairpin_zone_refresh_age_seconds{zone="z0.test."}'] < 400
        assert 3000 < values['hairpin_zone_next_attempt_seconds{zone="z0.test."}'] <= 3600


def test_zones_are_fetched_once_a_dead_primary_answers_and_the_broken_are_listed_first(tmp_path):
    primary = Primary()
    (tmp_path / "a").write_text(zone_text("a.test."))
    config = '[[zone]]\nfile = "a"\n' + secondary(primary.port)
    with Server(tmp_path, config=config) as server:
        assert "Connection refused" in eventually(lambda: zones(server)[1]["error"])
        shown = server.run("status").stdout
        assert shown.index(ORIGIN) < shown.index("a.test.")
        assert "zones      2: 1 not served" in shown
        assert "a.test." not in server.run("status", "Example.org").stdout
        with primary:
            eventually(lambda: zones(server)[1]["serial"] == 1)


@pytest.mark.parametrize("fault", ["refused", "not authoritative", "no EDNS"])
def test_a_primary_that_will_not_tell_its_serial_is_asked_for_a_transfer(tmp_path, fault):
    def grudging(query):
        reply = dns.message.make_response(query)
        if fault == "no EDNS" and query.edns >= 0:
            reply.use_edns(False)
            reply.set_rcode(dns.rcode.FORMERR)
        elif fault == "no EDNS" or query.question[0].rdtype.name != "SOA":
            return primary.behave(query)
        elif fault == "refused":
            reply.set_rcode(dns.rcode.REFUSED)
        else:
            reply.answer = primary.records(query)
        return [reply.to_wire()]

    with Primary() as primary:
        primary.script = grudging
        with Server(tmp_path, config=secondary(primary.port)) as server:
            first = eventually(lambda: zones(server)[0]["serial"] and zones(server)[0])
            time.sleep(0.6)
            server.client.reload(ORIGIN)
            assert zones(server)[0]["loaded_at"] > first["loaded_at"]
            primary.offer(zone_text(serial=2))
            server.client.reload(ORIGIN)
            assert zones(server)[0]["serial"] == 2


def told(reply):
    (option,) = (option for option in reply.options if option.otype == EXPIRE.otype)
    return int.from_bytes(option.to_wire())


def test_two_secondaries_of_each_other_expire_when_the_primary_dies(tmp_path):
    ports = free_port(), free_port()
    with ExitStack() as stack:
        with Primary(with_timers("1 1 5")) as primary:
            servers = [
                Server(
                    tmp_path / str(port),
                    config=secondary(primary.port, other, more='allow_transfer = "127.0.0.1"'),
                    port=port,
                )
                for port, other in (ports, ports[::-1])
            ]
            for server in servers:
                stack.enter_context(server)
                eventually(lambda server=server: zones(server)[0]["serial"])
        for server in servers:
            eventually(lambda server=server: server.ask(ORIGIN).rcode() == dns.rcode.SERVFAIL, 30)
        time.sleep(1.5)
        assert [zones(server)[0]["serial"] for server in servers] == [None, None]


@needs_root
def test_the_time_left_is_told_in_answers_and_transfers(tmp_path):
    def second_hand(query):
        reply = dns.message.make_response(query)
        reply.flags |= dns.flags.AA
        reply.answer = primary.records(query)
        if EXPIRE in query.options:
            reply.use_edns(0, options=[dns.edns.GenericOption(9, (5000).to_bytes(4))])
        return [reply.to_wire()]

    (tmp_path / "own").write_text(zone_text("own.test."))
    with Lab() as lab, lab.server.entered(), Primary() as primary:
        primary.script = second_hand
        config = secondary(primary.port, more='allow_transfer = "0.0.0.0/0"')
        with Server(tmp_path, config=f'{config}[[zone]]\nfile = "own"', lab=lab) as server:
            eventually(lambda: zones(server)[0]["serial"])
            assert told(server.ask("own.test.", "SOA", options=[EXPIRE])) == 86400
            for tcp in False, True:
                assert 4800 < told(server.ask(ORIGIN, "SOA", options=[EXPIRE], tcp=tcp)) < 5000
            for request in transfer_request(), transfer_request(1):
                request.use_edns(0, options=[EXPIRE])
                assert 4800 < told(server.ask(request, tcp=True)) < 5000
            assert not server.ask(f"www.{ORIGIN}", "SOA", options=[EXPIRE]).options


@needs_root
@pytest.mark.parametrize("restarted", [False, True])
def test_a_zone_expires_in_the_kernel_with_the_daemon_dead(tmp_path, restarted):
    (tmp_path / "own").write_text(zone_text("own.test."))
    with Lab() as lab, lab.server.entered(), Primary(with_timers("1 1 10")) as primary:
        config = secondary(primary.port) + '[[zone]]\nfile = "own"'
        with Server(tmp_path, config=config, lab=lab) as server:
            eventually(lambda: zones(server)[0]["serial"])
            first = zones(server)[0]["expires_at"]
            eventually(lambda: zones(server)[0]["expires_at"] > first + 1.5)
            primary.script = lambda query: []
            if restarted:
                server.kill()
                server.start()
            deadline = zones(server)[0]["expires_at"]
            server.kill()
            eventually(lambda: server.ask(f"www.{ORIGIN}").rcode() == dns.rcode.SERVFAIL, 30)
            assert time.time() > deadline - 1
            assert server.addresses("www.own.test.") == {"192.0.2.80"}
            assert server.run("stop").returncode == 0


@needs_root
@pytest.mark.skipif(not has_ipv6(), reason="the kernel has no IPv6")
def test_link_local_addresses_keep_their_interface(tmp_path):
    (tmp_path / "zone").write_text(zone_text())
    with Lab() as lab:
        for end, address in (lab.server, "fe80::1"), (lab.client, "fe80::2"):
            end.run("ip", "address", "add", f"{address}/64", "dev", end.interface, "nodad")

        def remote(theirs, ours, end):
            scope = end.interface
            return f'{{ address = "{theirs}%{scope}", source = "{ours}%{scope}" }}'

        def server_at(end, name, settings):
            config = f'server.listen = "[::]"\n[[zone]]\norigin = "{ORIGIN}"\n{settings}'
            return Server(tmp_path / name, config=config, listen=False, wrapper=end.command())

        own = 'file = "../zone"\nallow_transfer = "fe80::1"\n'
        notify_list = f"notify = {remote('fe80::1', 'fe80::2', lab.client)}"
        primaries = f"primaries = {remote('fe80::2', 'fe80::1', lab.server)}"
        with (
            server_at(lab.client, "primary", own + notify_list) as primary,
            server_at(lab.server, "secondary", primaries) as server,
        ):
            eventually(lambda: zones(server)[0]["serial"] == 1)
            (tmp_path / "zone").write_text(zone_text(serial=2))
            primary.client.reload()
            eventually(lambda: zones(server)[0]["serial"] == 2)


def test_a_cname_beside_other_data_is_served_with_a_warning_while_it_lasts(tmp_path):
    def with_clash(query):
        records = primary.records(query)
        if query.question[0].rdtype.name != "SOA" and records[0][0].serial == 1:
            records.insert(1, dns.rrset.from_text(f"www.{ORIGIN}", 300, "IN", "CNAME", "other."))
        return transfer_wires(query, records, 5)

    warning = "CNAME at www.example.org. conflicts with the A record"
    with Primary() as primary:
        primary.script = with_clash
        with Server(tmp_path, config=secondary(primary.port)) as server:
            eventually(lambda: warning in server.log)
            server.stop()
            server.start()
            assert eventually(lambda: zones(server)[0]["warning"]) == warning
            assert f"warning: {warning}" in server.run("status").stdout
            primary.versions = [parsed(zone_text(serial=2))]
            server.client.reload(ORIGIN)
            assert zones(server)[0]["warning"] is None


@needs_root
def test_a_primary_that_the_network_cannot_find_is_silent(tmp_path):
    config = f'[[zone]]\norigin = "{ORIGIN}"\nprimaries = "192.0.2.99"'
    with Lab() as lab:
        neighbours = f"/proc/sys/net/ipv4/neigh/{lab.server.interface}/retrans_time_ms"
        with lab.server.entered():
            Path(neighbours).write_text("50")
        with Server(tmp_path, config=config, lab=lab) as server:
            assert "No route to host" in eventually(lambda: zones(server)[0]["error"])
            assert server.client.status()["primaries"][0]["replied_at"] is None
