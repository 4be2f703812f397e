"""Too few capabilities are named, and those not needed are given up."""

import errno
import platform
import sys

import pytest

from support.kernel_rig import answering_tier, refused_start, serve, standing, write_zone
from support.shared import needs_root

pytestmark = needs_root
# From linux/capability.h.
DAC_OVERRIDE, NET_BIND_SERVICE, NET_ADMIN, PERFMON, BPF = (1 << n for n in (1, 10, 12, 38, 39))


def fields(status):
    return {
        name: value.strip() for name, _, value in (x.partition(":") for x in status.splitlines())
    }


@pytest.mark.parametrize("name", ["bpf", "perfmon", "net_admin"])
def test_a_missing_capability_is_named(tmp_path, lab, name):
    under = ("setpriv", "--inh-caps=-all", f"--bounding-set=-sys_admin,-{name}")
    log = refused_start(serve(tmp_path, lab, "--mode", "native", under=under))
    assert f"missing CAP_{name.upper()} (" in log


def test_auto_falls_back_without_capabilities(tmp_path, lab):
    under = ("setpriv", "--inh-caps=-all", "--bounding-set=-sys_admin,-bpf,-perfmon,-net_admin")
    with serve(tmp_path, lab, under=under) as server:
        mode, reasons = standing(server)
        assert mode == answering_tier(server) == "userspace"
        assert "CAP_NET_ADMIN, CAP_PERFMON, CAP_BPF" in reasons


def test_a_container_that_refuses_bpf_is_explained(tmp_path, lab):
    options = ("--listen", f"{lab.server.ipv4}:5353")
    under = ("unshare", "--user", "--map-root-user")
    with serve(tmp_path, lab, *options, under=under, port=5353) as server:
        mode, reasons = standing(server)
        assert mode == answering_tier(server) == "userspace"
        assert "rootless container" in reasons
        write_zone(tmp_path, "www A 192.0.2.81\n$GENERATE 1-30000 host$ A 192.0.2.9", serial=2)
        server.client.reload()
        assert answering_tier(server, "192.0.2.81") == "userspace"


# Runs a command with bpf() failing, as a container's profile has it: NUMBER ERRNO COMMAND...
WITHOUT_BPF = """
import ctypes, os, struct, sys
number, error = map(int, sys.argv[1:3])
steps = (0x20, 0, 0, 0), (0x15, 0, 1, number), (6, 0, 0, 0x50000 | error), (6, 0, 0, 0x7FFF0000)
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
program = struct.pack("HP", len(steps), ctypes.addressof(code))
assert ctypes.CDLL(None).prctl(22, ctypes.c_ulong(2), program) == 0  # PR_SET_SECCOMP, a filter
os.execvp(sys.argv[3], sys.argv[3:])
"""


@pytest.mark.parametrize(
    ("error", "cause"), [(errno.EPERM, "a seccomp filter"), (errno.ENOSYS, "has no bpf()")]
)
def test_a_sandbox_without_the_system_call_is_explained(tmp_path, lab, error, cause):
    number = {"x86_64": 321, "aarch64": 280}[platform.machine()]
    under = (sys.executable, "-c", WITHOUT_BPF, str(number), str(error))
    with serve(tmp_path, lab, under=under) as server:
        mode, reasons = standing(server)
        assert mode == answering_tier(server) == "userspace"
        assert cause in reasons
