"""Limits tried on the real commands, under a cap on memory and processor time.

Those of zone files are in compiler/test_zone_limits.py.
"""

import itertools
import resource
import struct
import subprocess
import sys
from contextlib import ExitStack

import dns.message
import pytest

from support.server import HAIRPIN, Server, eventually, zone_text
from support.zones_rig import Primary, soa_of


def capped(megabytes):
    return "prlimit", f"--data={megabytes << 20}", "--cpu=60"


def run_capped(*command):
    command = [*capped(256), *map(str, command)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture
def zone(tmp_path):
    def write(records="www A 192.0.2.80"):
        (tmp_path / "zone").write_text(zone_text(records=records))
        return tmp_path / "zone"

    return write


def test_zones_too_large_for_the_store_leave_no_image(zone, tmp_path):
    """With the limit lowered, since reaching the real one takes over 8 GiB."""
    lowered = f"import hairpin.compiler.store.layout as it; it.MAX_SIZE = 2 << 20; {HAIRPIN[-1]}"
    file = zone("$GENERATE 1-40000 h$ A 192.0.2.1")
    done = run_capped(sys.executable, "-c", lowered, "compile", file, "-o", tmp_path / "image")
    assert done.returncode == 1
    assert done.stderr.startswith("hairpin: the compiled zones exceed the limit of 2 MiB")
    assert not (tmp_path / "image").exists()


# Reading peaks higher than compiling, so the cap comes down between the two.
CAP_AFTER_READING = """
import pathlib, re, resource
from hairpin.control.cli import compile, main
def read_zones(arguments, read=compile.read_zones):
    zones = read(arguments)
    used = re.search(r"VmData:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
    resource.setrlimit(resource.RLIMIT_DATA, (int(used) + 4096 << 10,) * 2)
    return zones
compile.read_zones = read_zones
main()
"""


def test_a_compile_that_runs_out_of_memory_says_so(zone, tmp_path):
    file = zone("$GENERATE 1-100000 h$ A 192.0.2.1")
    done = run_capped(
        sys.executable, "-c", CAP_AFTER_READING, "compile", file, "-o", tmp_path / "i"
    )
    assert (done.returncode, done.stderr) == (1, "hairpin: out of memory while compiling\n")


def test_a_long_chain_that_ends_in_a_loop_is_cut(zone):
    file = zone("$GENERATE 0-199 c$ CNAME c${1}\nc200 CNAME c0")
    done = run_capped(*HAIRPIN, "query", file, "c0.example.org")
    assert done.stdout.count(" IN CNAME ") == 32, done.stderr


@pytest.mark.parametrize(
    ("setting", "limit"),
    [
        (f'[server]\nidentity = "{"x" * 129}"', "the limit is 128"),
        (f'[server]\nnsid = "{"x" * 129}"', "the limit is 128"),
        ("[server]\ntcp_connections = 10001", "10,000"),
        (f"[rate_limit]\nrate = 1\nexempt = {[f'::{n:x}' for n in range(257)]}", "limit is 256"),
    ],
    ids=["identity", "nsid", "connections", "exempt"],
)
def test_a_setting_past_its_limit_is_refused(zone, tmp_path, setting, limit):
    done = run_capped(*Server(tmp_path, zone(), config=setting).command)
    assert done.returncode == 1
    assert limit in done.stderr


def test_connections_past_the_limit_displace_the_oldest(zone, tmp_path):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    config = "[server]\nworkers = 1\ntcp_idle_timeout = 300"
    with (
        Server(tmp_path, zone(), config=config, wrapper=capped(512)) as server,
        ExitStack() as stack,
    ):
        for _ in range(1100):
            stack.enter_context(server.connect(tcp=True))
        eventually(lambda: server.client.stats()["sockets"]["tcp_evicted"] == 100)
        assert server.client.stats()["sockets"]["tcp_open"] == 1000
        assert server.addresses("www.example.org.", tcp=True) == {"192.0.2.80"}


@pytest.mark.parametrize(
    ("megabytes", "cause"), [(2048, "limit of 1,073,741,824 bytes"), (384, "not enough memory")]
)
def test_an_endless_transfer_is_abandoned_and_the_server_answers_on(tmp_path, megabytes, cause):
    def endless(query):
        opening = dns.message.make_response(query)
        opening.answer.append(soa_of(primary.versions[-1]))
        yield opening.to_wire()
        header = struct.pack("!6H", query.id, 0x8400, 0, 1, 0, 0)
        record = b"\7example\3org\0" + struct.pack("!HHIH", 65280, 1, 60, 60_000) + bytes(60_000)
        for number in range(20_000):
            yield header + b"\5%05d" % number + record

    (tmp_path / "other").write_text(zone_text("example.net."))
    with Primary() as primary:
        first_only = itertools.chain([endless], itertools.repeat(lambda query: iter(())))
        primary.on_transfer(lambda query: next(first_only)(query))
        config = (
            "[server]\nworkers = 1\n"
            f'[[zone]]\norigin = "example.org."\nprimaries = ["127.0.0.1:{primary.port}"]'
        )
        with Server(
            tmp_path, tmp_path / "other", config=config, wrapper=capped(megabytes)
        ) as server:
            eventually(lambda: "transfer failed" in server.log, patience=200)
            assert cause in server.log
            assert server.addresses("www.example.net.") == {"192.0.2.80"}
