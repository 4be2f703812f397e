"""Debian's kernels, each with an initramfs that takes its root from the host over 9p."""

import lzma
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "hairpin-vm")
_MODULES = (
    *("virtio_pci", "9pnet_virtio", "9p", "overlay", "virtio_net", "e1000", "vmxnet3"),
    *("veth", "dummy", "8021q", "bonding", "bridge", "macvlan", "sch_ingress", "cls_bpf"),
)
# The host's files are read-only, and whatever the guest writes stays in its memory.
_INIT = """#!/busybox sh
b=/busybox
$b mkdir -p /lower /memory /new
for module in /*.ko; do
    case $module in
    *-bonding.ko) $b insmod $module max_bonds=0 ;;
    *-dummy.ko) $b insmod $module numdummies=0 ;;
    *) $b insmod $module ;;
    esac
done
nine="-t 9p -o trans=virtio,version=9p2000.L,msize=512000"
$b mount $nine,ro,cache=loose root /lower
$b mount -t tmpfs memory /memory
$b mkdir /memory/upper /memory/work
$b mount -t overlay -o lowerdir=/lower,upperdir=/memory/upper,workdir=/memory/work root /new
$b mkdir -p /new/job
$b mount $nine job /new/job
$b mount -t proc proc /new/proc
$b mount -t sysfs sysfs /new/sys
$b mount -t devtmpfs devtmpfs /new/dev
$b ln -s /proc/self/fd /new/dev/fd
$b mount -t tmpfs -o mode=755 run /new/run
exec $b switch_root /new /bin/sh /job/init
"""


def _output(*command: str | Path, cwd: Path | None = None) -> str:
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"`{' '.join(map(str, command))}` failed: {done.stderr.strip()}")
    return done.stdout


def _numbers(name: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", name)]


def package_for(series: str) -> str:
    """The latest build that apt knows of a series such as "6.1", or of any for "newest"."""
    names = _output("apt-cache", "pkgnames", "linux-image-")
    start = r"\d+\.\d+" if series == "newest" else re.escape(series)
    pattern = rf"^linux-image-{start}\.\d+(?:-\d+|\+deb[\d+]+|\+bpo)-amd64$"
    if not (builds := re.findall(pattern, names, re.MULTILINE)):
        sys.exit(f"apt knows no {series} kernel; run `apt-get update`, or give a FILE.deb")
    return str(max(builds, key=_numbers))


def _members(package: str | Path, wanted: str) -> dict[str, bytes]:
    """The files whose paths match, by their own names."""
    with tempfile.TemporaryDirectory() as scratch:
        if isinstance(package, str):
            _output("apt-get", "download", package, cwd=Path(scratch))
            package = next(Path(scratch).glob("*.deb"))
        command = ("dpkg-deb", "--fsys-tarfile", package)
        with (
            subprocess.Popen(command, stdout=subprocess.PIPE) as unpacking,
            tarfile.open(fileobj=unpacking.stdout, mode="r|", bufsize=1 << 16) as archive,
        ):
            return {
                Path(member.name).name: file.read()
                for member in archive
                if member.isfile() and re.search(wanted, member.name)
                if (file := archive.extractfile(member))
            }


def _with_dependencies(name: str, files: Mapping[str, bytes]) -> Iterator[tuple[str, bytes]]:
    if packed := files.get(f"{name}.ko.xz"):
        code = lzma.decompress(packed)
    elif not (code := files.get(f"{name}.ko", b"")):
        return  # built in
    for listed in re.findall(rb"\0depends=([\w,-]+)", code):
        for needed in listed.decode().split(","):
            yield from _with_dependencies(needed, files)
    yield name, code


def _cpio(files: Mapping[str, bytes]) -> Iterator[bytes]:
    """The "newc" format of the kernel's early-userspace/buffer-format.rst."""
    for inode, (name, data) in enumerate((*files.items(), ("TRAILER!!!", b"")), 1):
        fields = (inode, 0o100755, 0, 0, 1, 0, len(data), 0, 0, 0, 0, len(name) + 1, 0)
        header = f"070701{''.join(f'{field:08x}' for field in fields)}{name}\0".encode()
        yield from (part + bytes(-len(part) % 4) for part in (header, data))


def prepared(kernel: str) -> Path:
    """A folder with `vmlinuz` and `initramfs`, for a series or a package's file. It is cached."""
    package = Path(kernel).resolve() if kernel.endswith(".deb") else package_for(kernel)
    recipe = zlib.crc32(repr((_INIT, _MODULES)).encode())
    folder = CACHE / f"{Path(package).name.partition('_')[0]}-{recipe:08x}"
    if folder.is_dir():
        return folder
    print(f"Unpacking {package} into {CACHE}", flush=True)
    files = _members(package, r"/boot/vmlinuz|/kernel/(net|lib|fs|drivers/(net|virtio))/")
    if not (image := next((files[name] for name in files if name.startswith("vmlinuz")), None)):
        sys.exit(f"{package} holds no kernel")
    modules = dict(each for name in _MODULES for each in _with_dependencies(name, files))
    contents = {f"{at:02}-{name}.ko": code for at, (name, code) in enumerate(modules.items())}
    contents |= {"init": _INIT.encode(), **_members("busybox-static", "bin/busybox$")}
    CACHE.mkdir(parents=True, exist_ok=True)
    fresh = Path(tempfile.mkdtemp(dir=CACHE))
    (fresh / "vmlinuz").write_bytes(image)
    (fresh / "initramfs").write_bytes(b"".join(_cpio(contents)))
    try:
        fresh.rename(folder)
    except OSError:  # another run was quicker
        shutil.rmtree(fresh)
    return folder
