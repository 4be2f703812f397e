"""What parses the network's bytes has no privileges, and the loader does not take its word."""

import json
import os
import pwd
import shlex
import signal
import socket
import sys
import tempfile
from pathlib import Path

import pytest

from hairpin.compiler.store.layout import CHUNK
from hairpin.control.kernel import separation
from hairpin.control.kernel.errors import DatapathError
from hairpin.control.kernel.loader import Charter, Loader
from support.kernel_rig import WWW, answering_tier, attached, ip, serve, write_zone, xdp_of
from support.server import PATIENCE, eventually
from support.shared import REPO, needs_root

# From linux/capability.h.
DAC_OVERRIDE, NET_BIND_SERVICE, NET_ADMIN, PERFMON, BPF = (1 << n for n in (1, 10, 12, 38, 39))
FOR_LOADER = NET_BIND_SERVICE | NET_ADMIN | PERFMON | BPF
NOBODY = pwd.getpwnam("nobody")
GRANTED = "+bpf,+perfmon,+net_admin,+net_bind_service"
AS_THE_UNIT_DOES = (
    *("setpriv", f"--reuid={NOBODY.pw_uid}", f"--regid={NOBODY.pw_gid}", "--clear-groups"),
    *(f"--inh-caps={GRANTED}", f"--ambient-caps={GRANTED}"),
)


def with_python_readable(folder):
    """A wrapper that, in the server's own mount namespace, opens the way to the installation."""
    wanted = {Path(each).resolve() for each in (sys.base_prefix, sys.prefix, REPO)}
    closed = {up for each in wanted for up in each.parents if not up.stat().st_mode & 1}
    hidden = sorted(each for each in wanted if closed & set(each.parents))
    kept = [(each, folder / f"kept-{number}") for number, each in enumerate(hidden)]
    steps = [
        *(("mount", "--mkdir", "--bind", real, spare) for real, spare in kept),
        *(("mount", "-t", "tmpfs", "none", each) for each in sorted(closed)[:1]),
        *(("mount", "--mkdir", "--bind", spare, real) for real, spare in kept),
    ]
    script = "".join(f"{shlex.join(map(str, step))} && " for step in steps)
    return "sh", "-c", f'{script}exec "$@"', "sh"


@pytest.fixture
def folder():
    with tempfile.TemporaryDirectory() as name:
        os.chown(name, NOBODY.pw_uid, NOBODY.pw_gid)
        yield Path(name)


def loader_of(server):
    pid = server.process.pid
    (child,) = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return int(child)


def standing_of(pid):
    """The users, capabilities and no_new_privs of its threads."""
    found = set()
    for thread in Path(f"/proc/{pid}/task").iterdir():
        try:
            status = (thread / "status").read_text()
        except (FileNotFoundError, ProcessLookupError):
            continue  # it served one control request
        lines = (line.partition(":") for line in status.splitlines())
        fields = {name: value.split() for name, _, value in lines}
        held = {int(fields[kind][0], 16) for kind in ("CapEff", "CapPrm")}
        found.add((*map(int, set(fields["Uid"])), *held, fields["NoNewPrivs"] == ["1"]))
    return found


@needs_root
@pytest.mark.parametrize("start", ["unit", "user", "root"])
def test_only_the_loader_has_capabilities_and_all_that_needs_them_still_works(folder, lab, start):
    config = '[server]\nmetrics = "127.0.0.1:80"\n' + 'user = "nobody"\n' * (start == "user")
    under = (*with_python_readable(folder), *(AS_THE_UNIT_DOES if start == "unit" else ()))
    uid, reading = (0, DAC_OVERRIDE) if start == "root" else (NOBODY.pw_uid, 0)
    with serve(folder, lab, "--mode", "native", config=config, under=under) as server:
        assert standing_of(server.process.pid) == {(uid, reading, True)}
        loader = loader_of(server)
        assert standing_of(loader) == {(uid, FOR_LOADER | reading, True)}
        sockets = lab.server.run("ss", "--listening", "--processes", "--memory", "-tun")
        assert f"pid={server.process.pid}," in sockets
        assert f"pid={loader}," not in sockets
        assert "rb4194304" in sockets

        program = xdp_of(lab.server)
        write_zone(folder, "www A 192.0.2.81\n$GENERATE 1-30000 host$ A 192.0.2.9", serial=2)
        server.client.reload()
        assert answering_tier(server, "192.0.2.81", use_edns=0, pad=400) == "xdp"
        assert xdp_of(lab.server) == program

        ip(lab.server, "address add 192.0.2.11/24 dev DEV")
        eventually(lambda: "192.0.2.11:53" in server.client.status()["listen"])
        assert server.addresses(WWW, address="192.0.2.11", tcp=True) == {"192.0.2.81"}

        server.config_path.write_text(f'{config}listen = ["192.0.2.11:54"]\n')
        server.client.reload()
        assert server.client.status()["listen"] == ["192.0.2.11:54"]
        # As systemd stops a service.
        os.kill(loader, signal.SIGTERM)
    assert server.process.returncode == 0
    assert attached(lab.server) == set()
    assert not Path(f"/proc/{loader}").exists()


@needs_root
def test_a_server_that_loses_its_loader_fails_and_leaves_the_kernel_answering(tmp_path, lab):
    with serve(tmp_path, lab) as server:
        os.kill(loader_of(server), signal.SIGKILL)
        assert server.process.wait(PATIENCE) == 1
    assert "the loader process has ended" in server.log
    assert "Traceback" not in server.log
    assert server.addresses(WWW) == {"192.0.2.80"}


@pytest.fixture
def loader(tmp_path):
    made = Loader(Charter((), "auto", tmp_path))
    yield made
    made.close(detach=True)


@pytest.mark.parametrize(
    "message",
    [
        b"\xff",
        b"[" * 255,
        b"{}",
        b"[]",
        b"[[]]",
        b'["close"]',
        b'["close", "yes"]',
        b'["install", 7]',
        b'["install", [1]]',
        b'["load", 1]',
        b'["bind", "127.0.0.1", 53, 0]',
        b'["__init__"]',
    ],
)
def test_a_request_that_makes_no_sense_gets_an_error(loader, message):
    answer, descriptors = separation._answer(loader, message, [], is_slow=False)
    assert (set(json.loads(json.dumps(answer))), descriptors) == ({"error"}, ())


def test_only_the_servers_own_ports_are_bound_and_buffers_are_bounded(loader):
    with socket.socket() as sock, socket.socket(socket.AF_UNIX) as local:
        with pytest.raises(PermissionError, match="configuration file"):
            loader.obey(["bind", "127.0.0.1", 22, 0], [sock.fileno()])
        with pytest.raises(OSError, match="illegal IP address"):
            loader.obey(["bind", "localhost", 53, 0], [sock.fileno()])
        with pytest.raises(DatapathError, match="only IP sockets"):
            loader.obey(["bind", "127.0.0.1", 53, 0], [local.fileno()])
        for request in (["enlarge", socket.SO_RCVBUF, 1 << 30], ["enlarge", socket.SO_MARK, 1]):
            with pytest.raises(DatapathError):
                loader.obey(request, [sock.fileno()])


@needs_root
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("mark", ":@")
def test_a_port_that_the_configuration_gains_is_bound(tmp_path, lab, mark, encoding):
    loader = Loader(Charter((), "auto", tmp_path, config=(config := tmp_path / "config")))
    config.write_text(f'server.listen = "127.0.0.1{mark}54"', encoding)
    with lab.server.entered(), socket.socket() as sock:
        loader.obey(["bind", "127.0.0.1", 54, 0], [sock.fileno()])
        assert sock.getsockname() == ("127.0.0.1", 54)
    loader.close(detach=True)


@needs_root
def test_stores_are_bounded_in_size_and_number(loader):
    def ask(*request):
        for fd in loader.obey(list(request)).descriptors:
            os.close(fd)

    ask("maps")
    for capacity in (-1, 1 << 40, "1", 1e6, True):
        with pytest.raises(DatapathError, match="whole number"):
            ask("store", capacity)
    for _ in range(4):
        ask("store", CHUNK)
    with pytest.raises(DatapathError, match="no room"):
        ask("store", CHUNK)
