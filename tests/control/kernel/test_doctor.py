"""`hairpin doctor` finds what would slow or stop the kernel path, and changes nothing."""

import subprocess

from hairpin.control.kernel import checkup, drivers, features
from hairpin.control.kernel.libbpf import XdpMode
from support.kernel_rig import attach_stranger, attached, ip, serve
from support.server import HAIRPIN, PATIENCE
from support.shared import needs_root

pytestmark = needs_root


def doctor(lab, interface=None, under=()):
    """The exit status, and the text of the findings by level and subject."""
    command = lab.server.command(
        *under, *HAIRPIN, "doctor", "-i", interface or lab.server.interface
    )
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert done.stderr == ""
    findings = {}
    for line in done.stdout.splitlines():
        if line.startswith(" "):
            level, subject, text = line.split(maxsplit=2)
            findings[level, subject] = findings.get((level, subject), "") + text
    return done.returncode, findings


def test_a_healthy_interface(lab):
    status, findings = doctor(lab)
    assert status == 0
    assert {level for level, _ in findings} == {"ok"}
    checked = {"kernel", "libbpf", "capabilities", "programs", "driver", "mtu", "offloads"}
    assert checked < {subject for _, subject in findings}
    assert findings["ok", "mode"].startswith("auto tries native XDP")
    assert attached(lab.server) == set()


def test_each_fault_comes_with_its_remedy(lab):
    lab.client.set_gro(False)
    stranger = attach_stranger(lab.server, XdpMode.GENERIC)
    status, findings = doctor(lab)
    assert status == 0
    assert "xdp off" not in findings["warn", "attached"]
    assert f"XDP program {stranger}" in findings["warn", "attached"]
    assert "stranger" in findings["warn", "mode"]
    assert "gro on" in findings["warn", "mode"]
    assert findings["ok", "mode"] == "auto tries tc"


def test_a_known_drivers_limits_are_held_to_the_card(lab, monkeypatch):
    """As an ENA in a cloud comes: MTU 9001, one buffer to a frame, and every queue in use."""
    for module in (checkup, features):
        monkeypatch.setattr(module, "driver_of", lambda _: "ena")
    monkeypatch.setattr(features, "channels", lambda *_: features.Channels(0, 0, 0, 8, 0, 0, 0, 8))
    monkeypatch.setattr(drivers, "takes_multi_buffer", lambda _: False)
    monkeypatch.setattr(drivers.mmap, "PAGESIZE", 4096)
    ip(lab.server, "link set DEV mtu 9001")
    with lab.server.entered():
        found = list(checkup.check_interface(lab.server.interface))
    mtu, queues = (each.text for each in found if (each.level, each.subject) == ("warn", "limits"))
    assert "at most 3,498" in mtu
    assert f"`ethtool -L {lab.server.interface} combined 4`" in queues


def test_a_live_server_and_a_dead_one(tmp_path, lab):
    with serve(tmp_path, lab) as server:
        assert f"process {server.process.pid}" in doctor(lab)[1]["ok", "attached"]
        server.kill()
    assert "hairpin stop" in doctor(lab)[1]["warn", "attached"]


def test_what_stops_the_kernel_path_fails(lab):
    under = ("setpriv", "--inh-caps=-all", "--bounding-set=-sys_admin,-bpf")
    status, findings = doctor(lab, "absent0", under)
    assert status == 1
    assert "CAP_BPF" in findings["fail", "capabilities"]
    assert "no interface named absent0" in findings["fail", "interface"]
