"""Try Hairpin on Debian's 6.1 cloud kernel: `try_old_kernel.py [--package KERNEL.deb]`.

The kernel boots in qemu, under software emulation and with no network device, from an initramfs
that holds this Python and this Hairpin. The same file is the guest's init. It loads both
programs, then asks a real server through veth, VLAN and bond devices. Needs an x86-64 Debian
with qemu-system-x86, cpio and iproute2, and no root.
"""

import argparse
import ctypes
import importlib.metadata
import json
import platform
import re
import shutil
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
import tomllib
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path

import dns.message
import dns.rcode
import dns.rdatatype

from hairpin.compiler.store.layout import CHUNK
from hairpin.control.kernel.libbpf import BpfError
from hairpin.control.kernel.programs import FLAT_LIMIT, Maps, Programs
from hairpin.control.lab import network as lab

ROOT = Path(__file__).resolve().parents[1]
MODULES = ("veth", "sch_ingress", "cls_bpf", "8021q", "bonding")
PASSED = "every check passed"
HAIRPIN = (sys.executable, "-c", "from hairpin.control.cli import main; main()")
ZONE = """$ORIGIN example.org.
$TTL 300
@ SOA ns hostmaster 1 7200 900 1209600 300
@ NS ns
ns A 192.0.2.1
www A 192.0.2.80
*.wild A 192.0.2.81
"""
CASES: tuple[tuple[str, dns.rcode.Rcode, list[str]], ...] = (
    ("www.example.org.", dns.rcode.NOERROR, ["192.0.2.80"]),
    ("a.wild.example.org.", dns.rcode.NOERROR, ["192.0.2.81"]),
    ("absent.example.org.", dns.rcode.NXDOMAIN, []),
    ("example.net.", dns.rcode.REFUSED, []),
)


def output(*command: str | Path, cwd: Path | None = None) -> str:
    return subprocess.run(command, cwd=cwd, stdout=subprocess.PIPE, text=True, check=True).stdout


def download_kernel(folder: Path) -> Path:
    names = output("apt-cache", "pkgnames", "linux-image-6.1.0-")
    builds = re.findall(r"^linux-image-6\.1\.0-(\d+)-cloud-amd64$", names, re.MULTILINE)
    if not builds:
        sys.exit("apt knows no 6.1 cloud kernel; give Debian 12's with --package")
    name = f"linux-image-6.1.0-{max(builds, key=int)}-cloud-amd64"
    output("apt-get", "download", name, cwd=folder)
    return next(folder.glob("*.deb"))


def with_dependencies(module: str, tree: Path) -> Iterator[Path]:
    path = next(tree.rglob(f"{module}.ko"))
    for listed in re.findall(rb"\0depends=([\w,-]+)", path.read_bytes()):
        for name in listed.decode().split(","):
            yield from with_dependencies(name, tree)
    yield path


def required_files(requirements: list[str] | None) -> Iterator[importlib.metadata.PackagePath]:
    for requirement in requirements or ():
        if ";" not in requirement:
            name = re.split(r"[^\w.-]", requirement)[0]
            yield from importlib.metadata.files(name) or ()
            yield from required_files(importlib.metadata.requires(name))


def fill_root(root: Path, kernel_tree: Path) -> None:
    def copy(source: Path, target: str | Path) -> None:
        path = root / str(target).lstrip("/")
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(source, path)

    library = Path(sysconfig.get_path("stdlib"))
    unused = shutil.ignore_patterns("test", "*-packages", "config-*", "idlelib", "*.opt-?.pyc")
    shutil.copytree(library, root / library.relative_to("/"), ignore=unused)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for file in set(required_files(project["dependencies"])):
        if ".." not in file.parts and Path(file.locate()).is_file():
            copy(Path(file.locate()), f"site/{file}")
    for package in ("compiler", "bpf", "control"):
        shutil.copytree(ROOT / package, root / "site/hairpin" / package)
    copy(Path(__file__), "scripts/init.py")

    python, ip = Path(sys.executable).resolve(), Path(lab.find_program("ip") or "ip")
    copy(python, python)
    copy(ip, "sbin/ip")
    libbpf = Path("/lib/x86_64-linux-gnu/libbpf.so.1")
    copy(libbpf, libbpf)
    for linked in re.findall(
        r"(/\S+) \(0x", output("ldd", python, ip, libbpf, *root.rglob("*.so"))
    ):
        copy(Path(linked), linked)
    # libc opens this one itself, when a thread ends.
    copy(libbpf.with_name("libgcc_s.so.1"), libbpf.with_name("libgcc_s.so.1"))
    modules = (path for name in MODULES for path in with_dependencies(name, kernel_tree))
    for number, module in enumerate(dict.fromkeys(modules)):
        copy(module, f"modules/{number:02}-{module.name}")
    for folder in ("proc", "sys", "dev", "tmp", "run", "var"):
        (root / folder).mkdir(parents=True, exist_ok=True)


def boot(package: Path | None, seconds: int) -> bool:
    with tempfile.TemporaryDirectory() as scratch:
        tree, root, initramfs = (Path(scratch, name) for name in ("kernel", "root", "initramfs"))
        output("dpkg-deb", "-x", package or download_kernel(Path(scratch)), tree)
        fill_root(root, tree)
        names = "\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*")))
        archive = ("cpio", "--quiet", "-o", "-H", "newc", "-R", "0:0", "-O", initramfs)
        subprocess.run(archive, cwd=root, input=names, text=True, check=True)
        options = (
            "console=ttyS0 quiet loglevel=3 panic=-1 PYTHONHASHSEED=0 PYTHONPATH=/site "
            f"PYTHONUNBUFFERED=1 rdinit={Path(sys.executable).resolve()} -- /scripts/init.py"
        )
        qemu = "qemu-system-x86_64 -accel tcg -cpu max -m 1536 -nic none -display none -no-reboot"
        command = ["timeout", str(seconds), *qemu.split(), "-serial", "stdio", "-append", options]
        command += ["-kernel", str(next(tree.glob("boot/vmlinuz-*"))), "-initrd", str(initramfs)]
        passed = False
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as guest:
            for raw in guest.stdout or ():
                line = raw.decode(errors="replace").rstrip()
                print(line, flush=True)
                passed |= line == PASSED
        return passed


def expect(what: str, got: object, wanted: object) -> None:
    if got != wanted:
        raise AssertionError(f"{what}: got {got}, wanted {wanted}")


def serve_and_ask(pair: lab.Lab, interface: str, asked: str, wanted: str, address: str) -> None:
    from hairpin.control.client import Client, ServerError

    state = Path(tempfile.mkdtemp())
    options = ("-i", interface, "--listen", address, "--mode", asked, "--state-dir", state)
    server = pair.spawn(pair.server, *HAIRPIN, "serve", "/tmp/example.org.zone", *options)
    client = Client(state)
    status: Mapping[str, object] = {}
    while not status and server.poll() is None:
        try:
            status = client.status()
        except ServerError:
            time.sleep(0.5)
    print(f"--mode {asked}: {json.dumps(status.get('interfaces'))}")
    expect("mode", status.get("mode"), wanted)
    with pair.client.open_socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as udp:
        udp.settimeout(10)
        for name, rcode, addresses in CASES:
            udp.sendto(dns.message.make_query(name, "A", use_edns=0).to_wire(), (address, 53))
            reply = dns.message.from_wire(udp.recv(4096))
            got = [record.to_text() for rrset in reply.answer for record in rrset]
            expect(name, (reply.rcode(), got), (rcode, addresses))
    answered = client.stats()["answered"]
    print(f"  answered: {answered}")
    expect("answers from the kernel", answered["xdp"] + answered["tc"], len(CASES))
    lab.stop_process(server, patience=60)
    expect("exit status", server.returncode, 0)
    expect("XDP left behind", "prog/xdp" in pair.server.run("/sbin/ip", "link"), False)


def check_guest() -> None:
    print(f"Linux {platform.release()}")
    for size in (CHUNK, FLAT_LIMIT):  # the second takes the programs for large stores
        with Maps() as maps, maps.new_store(size) as store, Programs(maps, store) as programs:
            for program in (programs.xdp, programs.tc):
                print(f"{program.name}: verified in {program.verified_instructions:,} steps")
    Path("/tmp/example.org.zone").write_text(ZONE)
    with lab.Lab() as pair:
        link, ipv4, ipv6 = pair.server.interface, str(pair.server.ipv4), str(pair.server.ipv6)

        def ip(end: lab.End, *commands: str) -> None:
            for command in commands:
                end.run("/sbin/ip", *command.split())

        serve_and_ask(pair, link, "native", "native", ipv4)
        serve_and_ask(pair, link, "tc", "tc", ipv6)
        for host, end in enumerate((pair.server, pair.client), 1):
            vlan = f"link add link {end.interface} name tagged up type vlan id 7"
            ip(end, vlan, f"address add 198.51.100.{host}/24 dev tagged")
        serve_and_ask(pair, link, "auto", "generic", "198.51.100.1")
        # The bonding driver has no native XDP in broadcast mode.
        ip(pair.server, "link delete tagged", f"link set {link} down", f"address flush {link}")
        ip(pair.server, "link add name bonded up type bond mode broadcast")
        ip(pair.server, f"link set {link} master bonded", f"address add {ipv4}/24 dev bonded")
        serve_and_ask(pair, "bonded", "auto", "generic", ipv4)
    print(PASSED)


def be_init() -> None:
    libc = ctypes.CDLL(None)
    try:
        for kind, folder in ((b"proc", b"/proc"), (b"sysfs", b"/sys"), (b"devtmpfs", b"/dev")):
            expect(f"mounting {folder!r}", libc.mount(kind, folder, kind, 0, None), 0)
        Path("/var/run").symlink_to("/run")
        for module in sorted(Path("/modules").iterdir()):
            code = module.read_bytes()
            expect(module.name, libc.init_module(code, ctypes.c_ulong(len(code)), b""), 0)
        check_guest()
    except BpfError as error:
        print(error.strerror, *error.log.splitlines()[-80:], sep="\n")
    except Exception:
        traceback.print_exc()
    time.sleep(0.5)  # for the console to drain
    libc.reboot(0x4321FEDC)  # power off


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--package", type=Path, help="a kernel package; by default apt gets one")
    parser.add_argument("--seconds", type=int, default=900, help="give up after this long")
    arguments = parser.parse_args()
    if missing := [name for name in ("qemu-system-x86_64", "cpio") if not shutil.which(name)]:
        sys.exit(f"{' and '.join(missing)} missing; run: apt install qemu-system-x86 cpio")
    sys.exit(0 if boot(arguments.package, arguments.seconds) else 1)


if __name__ == "__main__":
    be_init() if __file__ == "/scripts/init.py" else main()
