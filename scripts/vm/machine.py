"""Boot a kernel in qemu and run one shell script as root.

The guest has no way out. Its cards are cabled only to each other, inside qemu or through taps in a
network namespace that has nothing else.
"""

import re
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

VIRTIO = "virtio-net-pci"
_BOOT_OPTIONS = (
    "console=ttyS0 quiet loglevel=3 panic=-1 net.ifnames=0 "
    # These only spare the emulator. It is slowest at string instructions and at flushing its TLB.
    "clearcpuid=rep_good mitigations=off init_on_alloc=0 cryptomgr.notests"
)
_NOISE = rb"is not connected to host network|sysrq: Power Off|reboot: Power down"
_SHARING = "security_model=none,multidevs=remap"
_PLAIN_INIT = "sh /job/run; echo o >/proc/sysrq-trigger; while :; do :; done\n"


@dataclass(frozen=True)
class Cable:
    """The guest names its ends NAME, which is the card under test, and NAME-far."""

    name: str
    card: str = VIRTIO  # as for qemu's -device
    # Taps give virtio the offloads that it has in a cloud, but the bridge between them stops LACP.
    taps: bool = True

    @property
    def ends(self) -> tuple[tuple[str, str], ...]:
        return (self.name, self.card), (f"{self.name}-far", VIRTIO)


def _mac(cable: int, side: int) -> str:
    return f"52:54:00:00:{cable:02x}:{side:02x}"


def _cards(cables: Sequence[Cable]) -> Iterator[str]:
    for number, cable in enumerate(cables):
        for side, (_, card) in enumerate(cable.ends):
            tap = f"t{number}-{side}"
            if cable.taps:
                yield from ("-netdev", f"tap,id={tap},ifname={tap},script=no,downscript=no")
            else:
                yield from ("-netdev", f"hubport,id={tap},hubid={number}")
            if card.startswith(VIRTIO):
                card += ",speed=10000,duplex=full"  # or LACP will not use it
            slot, function = divmod(2 * number + side, 8)
            place = f"addr={slot + 8:x}.{function},multifunction=on"
            yield from ("-device", f"{card},netdev={tap},mac={_mac(number, side)},{place},romfile=")


def _host_links(cables: Sequence[Cable]) -> Iterator[str]:
    """For `ip -batch`. The bridges flood everything, as a cable would."""
    for number, cable in enumerate(cables):
        if cable.taps:
            yield f"link add b{number} type bridge ageing_time 0 mcast_snooping 0"
            for tap in (f"t{number}-0", f"t{number}-1"):
                yield f"tuntap add {tap} mode tap vnet_hdr"
                yield f"link set {tap} addrgenmode none"
                yield f"link set {tap} mtu 9000 master b{number} up"
            yield f"link set b{number} addrgenmode none"
            yield f"link set b{number} arp off up"


def _naming(cables: Sequence[Cable]) -> Iterator[str]:
    yield "{ echo link set lo up; for card in /sys/class/net/eth*; do"
    yield "[ -e $card ] && read mac <$card/address && case $mac in"
    for number, cable in enumerate(cables):
        for side, (name, _) in enumerate(cable.ends):
            yield f"{_mac(number, side)}) echo link set ${{card##*/}} name {name};;"
    yield "esac; done; } | ip -batch -"


def boot(
    kernel: Path,
    script: str,
    *,
    cables: Sequence[Cable] = (),
    root: Path = Path("/"),
    init: str = _PLAIN_INIT,
    files: Mapping[str, Path] | None = None,
    seconds: int,
) -> bool:
    """Whether the script exited with 0. `files` appear in /job, and `init` must start /job/run."""
    with tempfile.TemporaryDirectory(prefix="hairpin-vm-") as scratch:
        job = Path(scratch)
        for name, source in (files or {}).items():
            (shutil.copytree if source.is_dir() else shutil.copy)(source, job / name)
        (job / "init").write_text(init)
        (job / "script").write_text(script)
        path = "export PATH=/usr/sbin:/usr/bin:/sbin:/bin PYTHONUNBUFFERED=1"
        ending = "bash /job/script 2>&1 </dev/null; echo $? >/job/status"
        lines = (path, *_naming(cables), ending, "sleep 0.2")
        (job / "run").write_text("\n".join(lines) + "\n")
        command = [
            *("qemu-system-x86_64", "-nodefaults", "-display", "none", "-no-reboot"),
            # The guest's clock counts instructions, so a busy host trips none of its timeouts.
            *("-accel", "tcg", "-icount", "shift=2", "-cpu", "Nehalem"),
            *("-m", "2048", "-serial", "stdio"),
            *("-kernel", f"{kernel}/vmlinuz", "-initrd", f"{kernel}/initramfs"),
            *("-append", _BOOT_OPTIONS),
            *("-virtfs", f"local,path={root},mount_tag=root,{_SHARING},readonly=on"),
            *("-virtfs", f"local,path={job},mount_tag=job,{_SHARING}"),
            *_cards(cables),
        ]
        if links := "\n".join(_host_links(cables)):
            (job / "links").write_text(links + "\n")
            wiring = 'ip -batch "$0" && exec "$@"'
            command = ["unshare", "--net", "sh", "-c", wiring, str(job / "links"), *command]
        _watch(command, seconds)
        return (job / "status").exists() and (job / "status").read_text().strip() == "0"


def _watch(command: Sequence[str], seconds: int) -> None:
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as guest:

        def give_up() -> None:
            print(f"The machine was still running after {seconds} s.", flush=True)
            guest.kill()

        timer = threading.Timer(seconds, give_up)
        timer.start()
        try:
            for line in guest.stdout or ():
                if not re.search(_NOISE, line):
                    print(line.decode(errors="replace").rstrip(), flush=True)
        finally:
            timer.cancel()
            guest.kill()
