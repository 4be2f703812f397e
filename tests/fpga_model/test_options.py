from dataclasses import replace
from ipaddress import ip_address

import dns.edns
import dns.message
import pytest

from hairpin.compiler.zone.name import from_text
from hairpin.fpga_model.bench import Traffic, simulate
from hairpin.fpga_model.workload import frame, query
from support.fpga_frames import NOW, SETTINGS, V4, from_source, message_of, server_cookie
from support.fpga_reference import reference

pytestmark = pytest.mark.usefixtures("verilator")

CLIENT = ip_address("198.51.100.7")
COOKIE, NSID, SUBNET = (10, b"12345678"), (3, b""), (8, b"\0\1\x18\0\xc0\0\2")


def ask(*options, listener=(V4, 53)):
    return frame(query(from_text("www.example.org"), 1, 7, 1232, False, options), *listener)


@pytest.mark.parametrize(
    ("client", "secret", "now", "sent", "returned"),
    [
        (
            "198.51.100.100",
            "e5e973e5a6b2a43f48e7dc849e37bfcf",
            1559731985,
            "2464c4abcf10c957",
            "2464c4abcf10c957010000005cf79f111f8130c3eee29480",
        ),
        (
            "198.51.100.100",
            "e5e973e5a6b2a43f48e7dc849e37bfcf",
            1559734385,
            "2464c4abcf10c957010000005cf79f111f8130c3eee29480",
            "2464c4abcf10c957010000005cf7a871d4a564a1442aca77",
        ),
        (
            "2001:db8:220:1:59de:d0f4:8769:82b8",
            "445536bcd2513298075a5d379663c962",
            1559741961,
            "22681ab97d52c298",
            "22681ab97d52c298010000005cf7c609a6bb79d16625507a",
        ),
    ],
)
def test_cookies_are_those_of_rfc_9018_appendix_a(tables, client, secret, now, sent, returned):
    client = ip_address(client)
    asked = ask((10, bytes.fromhex(sent)), listener=SETTINGS.listeners[client.version == 6])
    settings = replace(SETTINGS, cookie_secret=bytes.fromhex(secret))
    run = simulate(tables, settings, Traffic([from_source(asked, client)], now=now))
    (option,) = dns.message.from_wire(message_of(run.wire[0].frame)).options
    assert (option.otype, option.to_wire().hex()) == (dns.edns.COOKIE, returned)


def test_a_current_cookie_is_echoed_and_a_forged_one_goes_to_the_host(tables):
    good = server_cookie(COOKIE[1], CLIENT, 1000)
    forged = ask((10, good[:-1] + bytes([good[-1] ^ 1])))
    run = simulate(tables, SETTINGS, Traffic([forged, ask((10, good))], now=NOW))
    assert [passage.frame for passage in run.host] == [forged]
    assert run.wire[0].frame.endswith(good)


@pytest.mark.parametrize(
    ("changes", "passed"),
    [
        ({"cookie_secret": None, "nsid": None}, [COOKIE, NSID]),
        ({"cookie_secret": None, "ignore_cookies": True, "nsid": b""}, []),
        ({"nsid": b"n" * 32}, []),
        ({"nsid": b"n" * 33}, [NSID]),
    ],
)
def test_an_option_is_answered_only_if_the_servers_way_is_known(zones, tables, changes, passed):
    settings = replace(SETTINGS, **changes)
    run = simulate(tables, settings, Traffic([*map(ask, (COOKIE, NSID, SUBNET))], now=NOW))
    assert [passage.frame for passage in run.host] == [*map(ask, passed)]
    with reference(zones, settings) as expected:
        wanted = [expected.message(ask(o)) for o in (COOKIE, NSID, SUBNET) if o not in passed]
    assert [message_of(passage.frame) for passage in run.wire] == wanted
