"""Starting, stopping and the control socket, with no interface."""

import json
import os
import signal
import socket
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import dns.edns
import dns.rcode
import pytest

from hairpin.control import Client, NotRunning, ServerError
from hairpin.control.lab.network import Lab
from hairpin.control.statedir import default_state_dir
from support.server import Server, as_nobody, eventually, free_port, hairpin, zone_text
from support.shared import needs_root
from support.zones_rig import ORIGIN


@pytest.fixture
def zone(tmp_path):
    (tmp_path / "zone").write_text(zone_text())
    return tmp_path / "zone"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """With a state directory too long for a socket's address, and one broken zone of two."""
    folder = tmp_path_factory.mktemp("life") / ("long" * 30)
    folder.mkdir()
    (folder / "zone").write_text(zone_text())
    (folder / "bad").write_text(zone_text("bad.test.", records="www A nonsense"))
    with Server(folder, folder / "zone", f"bad.test.={folder}/bad") as server:
        yield server


def failure(server):
    """What `serve` says when it cannot start."""
    server.launch()
    assert server.process.wait(60) == 1
    assert "Traceback" not in server.log
    return server.log


def test_status_names_the_mode_and_every_zone(running):
    status = json.loads(running.run("status", "--json").stdout)
    assert (status["mode"], status["pid"]) == ("userspace", running.process.pid)
    assert {zone["origin"]: zone["serial"] for zone in status["zones"]} == {
        "example.org.": 1,
        "bad.test.": None,
    }
    assert "serving from userspace, since no interface was named" in running.log


def test_a_broken_zone_among_several_is_reported_and_the_rest_are_served(running):
    assert f"error: {running.folder}/bad:6: " in running.log
    assert running.addresses("www.example.org.") == {"192.0.2.80"}
    assert running.ask("www.bad.test.").rcode() == dns.rcode.SERVFAIL


def test_a_broken_zone_alone_exits_1(tmp_path, zone):
    zone.write_text(zone_text(records="www A nonsense"))
    assert f"{zone}:6: " in failure(Server(tmp_path, zone))


def test_the_control_socket_and_secrets_are_for_the_owner_only(running):
    for name, mode in ((".", 0o700), ("control.sock", 0o600), ("cookie-secret", 0o600)):
        assert stat.S_IMODE((running.state_dir / name).stat().st_mode) == mode


def test_a_second_server_is_refused_the_state_directory_and_the_port(running, tmp_path, zone):
    listen = f"127.0.0.1:{free_port()}"
    done = running.run("serve", zone, "--listen", listen)
    assert done.returncode == 1
    assert f"(process {running.process.pid}) is already using" in done.stderr
    assert "another program has that port" in failure(Server(tmp_path, zone, port=running.port))
    assert running.client.status()["pid"] == running.process.pid


@pytest.mark.parametrize("line", [b"\n", b"[]\n", b"\xff\n", b"[" * 5000, b'{"version": 99}\n'])
def test_nonsense_on_the_control_socket_gets_an_error(running, line, monkeypatch):
    monkeypatch.chdir(running.state_dir)
    with socket.socket(socket.AF_UNIX) as sock:
        sock.connect("control.sock")
        sock.sendall(line)
        assert list(json.loads(sock.recv(4096))) == ["error"]


@pytest.mark.parametrize(
    ("arguments", "code", "said"),
    [
        ((), 2, "nothing to serve"),
        (("z", "--listen", "example.org"), 2, "is not an IP address"),
        (("z", "--mode", "fast"), 2, "is not one of auto"),
        (("z", "--mode", "native"), 2, "needs an interface"),
        (("z", "-i", "hp-absent"), 1, "no interface named hp-absent"),
        (("--config", "gone.toml"), 1, "gone.toml: cannot be read"),
        (("-c", "gone.toml", "--check"), 1, "gone.toml: cannot be read"),
        (("hairpin.toml",), 2, "is a configuration, not a zone"),
    ],
)
def test_bad_arguments_are_named(tmp_path, arguments, code, said):
    done = hairpin("serve", *arguments, "--state-dir", tmp_path, cwd=tmp_path)
    assert (done.returncode, said in done.stderr) == (code, True)


def test_check_reads_every_zone_and_starts_nothing(tmp_path, zone):
    config = tmp_path / "hairpin.toml"
    config.write_text('[[zone]]\nfile = "zone"\n[[zone]]\norigin = "b."\nprimaries = "127.0.0.1"')
    command = "serve", "--config", config, "--check", "--state-dir", tmp_path / "state"
    done = hairpin(*command)
    assert (done.returncode, done.stdout) == (0, "ok: 2 zones\n")
    zone.write_text(zone_text(records="www A 192.0.2"))
    done = hairpin(*command)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith(f"{zone}:6: ")
    assert not (tmp_path / "state").exists()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_cleanly_with_a_connection_open(tmp_path, zone, number):
    with Server(tmp_path, zone) as server, server.connect(tcp=True):
        assert server.stop(number) == 0
    assert server.log.endswith("stopped\n")
    assert not (server.state_dir / "control.sock").exists()


def test_after_sigkill_a_server_starts_with_the_same_cookies_and_stop_waits(tmp_path, zone):
    def cookie(sent):
        option = dns.edns.GenericOption(dns.edns.OptionType.COOKIE, sent)
        return server.ask("www.example.org.", options=[option]).options[0].to_wire()

    with Server(tmp_path, zone) as server:
        given, secret = cookie(b"12345678"), (server.state_dir / "cookie-secret").read_text()
        server.kill()
        with pytest.raises(NotRunning, match="was killed"):
            server.client.status()
        server.start()
        assert len(cookie(given)) == 24
        assert (server.state_dir / "cookie-secret").read_text() == secret
        assert server.run("stop").returncode == 0
        assert server.process.poll() == 0


def test_status_fails_during_the_load_and_stop_ends_it(tmp_path):
    os.mkfifo(tmp_path / "never-written")
    server = Server(tmp_path, f"example.org.={tmp_path}/never-written")

    def refusal():
        with pytest.raises(ServerError) as caught:
            server.client.status()
        return str(caught.value)

    server.launch()
    try:
        eventually(lambda: refusal() == "the server is still starting: reading zones")
        server.client.stop()
        assert server.process.poll() == 0
    finally:
        server.kill()


@pytest.mark.parametrize("command", ["status", "stats", "reload", "stop", "top", "trace"])
def test_with_no_server_a_command_says_so(tmp_path, command):
    done = hairpin(command, "--state-dir", tmp_path / "absent")
    assert done.returncode == 1
    assert done.stderr == f"no server is running with state directory {tmp_path}/absent\n"


def test_systemd_hears_of_readiness_reloads_and_the_stop(tmp_path, zone):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("")
        systemd.settimeout(60)
        env = {**os.environ, "NOTIFY_SOCKET": "@" + systemd.getsockname()[1:].decode()}
        with Server(tmp_path, zone, env=env) as server:
            heard = [systemd.recv(512)]
            server.client.reload()
        heard += [systemd.recv(512) for _ in range(3)]
    states = [message.split()[0] for message in heard]
    assert states == [b"READY=1", b"RELOADING=1", b"READY=1", b"STOPPING=1"]


@needs_root
def test_every_thread_of_a_userspace_server_has_lost_its_privileges(running):
    bind_service, read_files = 1 << 10, 1 << 1
    for status in Path(f"/proc/{running.process.pid}/task").glob("*/status"):
        fields = dict(line.split(":", 1) for line in status.read_text().splitlines())
        assert int(fields["CapPrm"], 16) & ~(bind_service | read_files) == 0


@needs_root
def test_an_ordinary_user_can_serve_but_not_on_port_53(tmp_path, zone):
    with Server(tmp_path, zone, wrapper=as_nobody()) as server:
        assert server.addresses("www.example.org.") == {"192.0.2.80"}
    with Lab() as lab:
        refused = Server(tmp_path, zone, lab=lab, wrapper=as_nobody())
        assert "needs root or CAP_NET_BIND_SERVICE" in failure(refused)


@needs_root
def test_the_server_becomes_the_configured_user_or_says_what_it_could_not_read():
    nobody = "setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"
    reads = [subprocess.call([*nobody, "test", "-r", each]) for each in (socket.__file__, __file__)]
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        (zone := Path(folder, "zone")).write_text(zone_text())
        server = Server(folder, zone, config='server.user = "nobody"')
        if any(reads):
            assert "nobody cannot read" in failure(server)
            return
        with server:
            assert server.addresses("www.example.org.") == {"192.0.2.80"}
            assert (
                "\nUid:\t65534\t65534\t65534"
                in Path(f"/proc/{server.process.pid}/status").read_text()
            )


def test_an_unknown_user_is_named(tmp_path, zone):
    server = Server(tmp_path, zone, config='server.user = "hairpin-absent"')
    assert "there is no user named 'hairpin-absent'" in failure(server)


def test_the_default_state_directory(monkeypatch):
    monkeypatch.setenv("HOME", "/home/ada")
    monkeypatch.setenv("XDG_STATE_HOME", "relative/so/ignored")
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    assert Client().state_dir == Path("/home/ada/.local/state/hairpin")
    monkeypatch.setenv("XDG_STATE_HOME", "/state")
    assert default_state_dir() == Path("/state/hairpin")
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    assert default_state_dir() == Path("/var/lib/hairpin")


def test_status_imports_nothing_heavy():
    code = "import sys, hairpin.control.cli.status; print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not modules & {
        "dns",
        "rich",
        "prometheus_client",
        "hairpin.compiler.store.image",
    }


def test_a_reload_that_hangs_is_shown_and_holds_up_neither_another_zone_nor_the_stop(
    tmp_path, zone
):
    (slow := tmp_path / "slow").write_text(zone_text("slow.test."))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("")
        systemd.settimeout(60)
        env = {**os.environ, "NOTIFY_SOCKET": "@" + systemd.getsockname()[1:].decode()}
        with Server(tmp_path, f"{ORIGIN}={zone}", f"slow.test.={slow}", env=env) as server:
            slow.unlink()
            os.mkfifo(slow)
            server.process.send_signal(signal.SIGHUP)
            while not systemd.recv(512).startswith(b"STATUS=reading zones, 50%"):
                pass
            assert server.client.status()["activity"] == ["reading zones, 50%"]
            zone.write_text(zone_text(serial=2, records="www A 192.0.2.2"))
            server.client.reload(ORIGIN)
            assert server.addresses(f"www.{ORIGIN}") == {"192.0.2.2"}
            assert server.stop() == 0
