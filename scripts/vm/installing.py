"""In a guest with systemd: install the package, serve a zone, upgrade under load, and purge."""

import json
import re
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .asking import CASES, ZONE, ask

CARD, ADDRESS, NAME = "virtio", "10.1.0.1", "www.example.org."
CONFIGURATION = Path("/etc/hairpin/hairpin.toml")


def run(command: str) -> str:
    done = subprocess.run(command, shell=True, stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode:
        fail(f"`{command}` failed: {done.stdout}")
    return done.stdout.strip()


def fail(why: str) -> None:
    subprocess.run(["journalctl", "--no-pager", "-u", "hairpin", "-n", "40"], check=False)
    sys.exit(f"FAILED {why}")


def expect(what: str, got: object, wanted: object) -> None:
    if got != wanted:
        fail(f"{what}: got {got}, wanted {wanted}")
    print(f"ok: {what}")


def far_socket() -> socket.socket:
    """The card's far end is in a namespace of its own."""
    ours, theirs = socket.socketpair()
    hand_over = "import socket as s; u = s.socket(type=s.SOCK_DGRAM); "
    hand_over += "s.send_fds(s.socket(fileno=0), [b'x'], [u.fileno()])"
    command = ["ip", "netns", "exec", "far", sys.executable, "-c", hand_over]
    with ours, theirs:
        subprocess.run(command, stdin=theirs.fileno(), check=True)
        return socket.socket(fileno=socket.recv_fds(ours, 1, 1)[1][0])


def xdp() -> object:
    return json.loads(run(f"ip -json link show {CARD}"))[0].get("xdp", {}).get("prog", {}).get("id")


def server() -> str:
    return run("systemctl show --value -p MainPID hairpin")


def upgrade_under_load(udp: socket.socket, package: str) -> None:
    done = threading.Event()

    def keep_asking() -> list[object]:
        replies: list[object] = []
        while not done.wait(0.02):
            replies.append(ask(udp, ADDRESS, NAME))
        return replies

    attached, old = xdp(), server()
    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(keep_asking)
        try:
            run(f"dpkg -i {package}")
        finally:
            done.set()
    replies = asking.result()
    expect("the upgrade started a new server", server() in (old, "0"), False)
    expect(f"all {len(replies)} queries were answered", replies.count(CASES[NAME]), len(replies))
    expect("XDP stayed attached", xdp(), attached)


def main(first: str, second: str) -> None:
    run(f"ip netns add far && ip link set {CARD}-far netns far")
    for host, place, card in ((1, "", CARD), (2, "-n far", f"{CARD}-far")):
        run(f"ip {place} address add 10.1.0.{host}/24 dev {card}; ip {place} link set {card} up")
    expect("no compiler", run("command -v cc gcc clang || true"), "")
    run(f"dpkg -i {first}")
    expect("it runs once installed", run("systemctl is-active hairpin"), "active")
    expect("it starts at boot", run("systemctl is-enabled hairpin"), "enabled")

    text = CONFIGURATION.read_text().replace('#interfaces = ["eth0"]', f'interfaces = ["{CARD}"]')
    CONFIGURATION.write_text(re.sub(r"#(\[\[zone\]\]\n)#(.*\n)#(file.*)", r"\1\2\3", text))
    Path("/etc/hairpin/zones/example.org.zone").write_text(ZONE)
    run("systemctl restart hairpin")
    with far_socket() as udp:
        expect("answers", {name: ask(udp, ADDRESS, name) for name in CASES}, CASES)
        expect("from XDP", json.loads(run("hairpin stats --json"))["answered"]["xdp"], len(CASES))
        status = Path(f"/proc/{server()}/status").read_text()
        expect("no capability", re.findall(r"Cap(?:Prm|Eff):\s0*(\w+)", status), ["0", "0"])
        expect("its own user", re.findall(r"Uid:\s(\d+)", status), [run("id -u hairpin")])
        expect("one pin", len(list(Path("/sys/fs/bpf/hairpin").iterdir())), 1)
        upgrade_under_load(udp, second)

    run("dpkg --purge hairpin")
    expect(
        "nothing attached after a purge",
        (xdp(), run(f"tc filter show dev {CARD} ingress")),
        (None, ""),
    )
    expect("no program left on disk", Path("/usr/lib/hairpin").exists(), False)


if __name__ == "__main__":
    main(*sys.argv[1:])
