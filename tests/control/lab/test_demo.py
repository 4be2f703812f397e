import os
import re
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

from hairpin.control.lab import network as lab
from hairpin.control.lab.demo import tour
from support.server import HAIRPIN, hairpin
from support.shared import needs_root


def assert_nothing_is_left(output, folder):
    tag = re.search(r"-i hp(\w{6})s", output)[1]
    assert not list(Path("/var/run/netns").glob(f"hairpin-{tag}-*"))
    assert not list(folder.iterdir())
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            assert os.fsencode(folder) not in path.read_bytes()


def assert_the_tour_is_whole(output, tier):
    for line in (
        rf"www.example.org. A +{tier} +A 198.51.100.80",
        rf"shop.example.org. AAAA +{tier} +CNAME www.example.org., AAAA 2001:db8::80",
        rf"host.lab.example.org. A +{tier} +referral to ns.lab.example.org.",
        rf"missing.example.org. A +{tier} +NXDOMAIN",
        rf"example.net. A +{tier} +REFUSED",
        r"\(TCP\) +userspace +A 198.51.100.80",
        r"queries answered meanwhile, 0 lost",
        rf"www.example.org. A +{tier} +A 203.0.113.80",
        r"[1-9][\d,]* answers a second",
    ):
        assert re.search(line, output), output


@needs_root
def test_with_root_it_serves_from_xdp(tmp_path):
    done = hairpin("demo", env={**os.environ, "TMPDIR": str(tmp_path)})
    assert done.returncode == 0, done.stderr
    assert_the_tour_is_whole(done.stdout, "XDP")
    assert_nothing_is_left(done.stdout, tmp_path)


@needs_root
def test_ctrl_c_under_load_cleans_up(tmp_path):
    with subprocess.Popen(
        [*HAIRPIN, "demo"],
        env={**os.environ, "TMPDIR": str(tmp_path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        output = ""
        for line in process.stdout:
            output += line
            if "hairpin reload" in line:
                os.killpg(process.pid, signal.SIGINT)
    assert process.returncode == 130, output
    assert "Traceback" not in output
    assert_nothing_is_left(output, tmp_path)


def test_without_root_it_says_so_and_runs_the_userspace_tier(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    lines = []
    tour.run(lines.append)
    assert "Without root this is the userspace tier" in lines[0]
    assert_the_tour_is_whole("\n".join(lines), "userspace")


def test_when_namespaces_cannot_be_made_it_says_why(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(lab, "find_program", lambda _: None)
    lines = []
    tour.run(lines.append)
    assert "install iproute2" in lines[0]
    assert_the_tour_is_whole("\n".join(lines), "userspace")
