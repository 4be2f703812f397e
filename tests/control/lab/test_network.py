import os
import signal
import socket
from pathlib import Path

import pytest

from hairpin.control.lab.network import Lab, LabError, exit_on_signals
from support.shared import needs_root


def exists(lab):
    return [Path("/var/run/netns", end.namespace).exists() for end in (lab.server, lab.client)]


@needs_root
@pytest.mark.parametrize(("family", "field"), [(socket.AF_INET, "ipv4"), (socket.AF_INET6, "ipv6")])
def test_the_ends_reach_each_other(family, field):
    home = os.readlink("/proc/thread-self/ns/net")
    with Lab() as lab, lab.server.open_socket(family) as a, lab.client.open_socket(family) as b:
        a.bind((str(getattr(lab.server, field)), 53))
        a.settimeout(10)
        b.sendto(b"hello", a.getsockname())
        data, source = a.recvfrom(100)
        assert os.readlink("/proc/thread-self/ns/net") == home
    assert (data, source[0]) == (b"hello", str(getattr(lab.client, field)))


@needs_root
def test_both_ends_have_gro_and_no_way_out():
    with Lab() as lab:
        for end in (lab.server, lab.client):
            assert "generic-receive-offload: on" in end.run("ethtool", "-k", end.interface)
            assert "default" not in end.run("ip", "route", "show", "table", "all")


@needs_root
def test_napi_threads_are_pinned():
    cpu = max(os.sched_getaffinity(0))
    with Lab() as lab:
        lab.pin_napi(cpu)
        rows = [line.split() for line in lab.server.run("ps", "-e", "-o", "pid,comm").splitlines()]
        names = tuple(f"napi/{end.interface}" for end in (lab.server, lab.client))
        threads = [int(row[0]) for row in rows if row[1].startswith(names)]
        assert [os.sched_getaffinity(thread) for thread in threads] == [{cpu}, {cpu}]


@needs_root
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_ends_the_processes_and_removes_the_namespaces(number):
    with pytest.raises(SystemExit) as caught, exit_on_signals(), Lab() as lab:
        process = lab.spawn(lab.server, "sleep", "100")
        assert exists(lab) == [True, True]
        signal.raise_signal(number)
    assert caught.value.code == 128 + number
    assert process.returncode is not None
    assert exists(lab) == [False, False]


@needs_root
def test_a_failed_set_up_leaves_nothing(monkeypatch):
    lab = Lab()
    monkeypatch.setattr(lab, "_configure", lambda end, _: end.run("ip", "link", "show", "absent0"))
    with pytest.raises(LabError, match="absent0"), lab:
        pass
    assert exists(lab) == [False, False]
