"""A bare Debian with systemd and no compiler, for a guest to install the package in."""

import platform
import shutil
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Iterable
from pathlib import Path

from .kernels import CACHE

# /job/run as the only service, on top of all that a normal boot brings up first.
SYSTEMD_INIT = """mkdir -p /run/systemd/system
cat >/run/systemd/system/job.service <<END
[Unit]
After=basic.target
[Service]
Type=oneshot
ExecStart=/bin/sh /job/run
ExecStopPost=/bin/sh -c 'echo o >/proc/sysrq-trigger'
StandardOutput=file:/dev/console
END
exec /lib/systemd/systemd --unit=job.service --show-status=no
"""


def bare_debian(packages: Iterable[str]) -> Path:
    """Of this machine's release. It is cached."""
    suite = platform.freedesktop_os_release()["VERSION_CODENAME"]
    wanted = ",".join(sorted({"systemd", "iproute2", *packages}))
    folder = CACHE / f"{suite}-{zlib.crc32(wanted.encode()):08x}"
    if not folder.is_dir():
        if not shutil.which("debootstrap"):
            sys.exit("debootstrap is missing; run: apt install debootstrap")
        print(f"Installing Debian {suite} into {folder}", flush=True)
        CACHE.mkdir(parents=True, exist_ok=True)
        fresh = Path(tempfile.mkdtemp(dir=CACHE))
        fresh.chmod(0o755)
        command = ["debootstrap", "--variant=minbase", f"--include={wanted}", suite, str(fresh)]
        # Its mounts then end with it, however it ends.
        if subprocess.run(["unshare", "--mount", *command], stdout=subprocess.DEVNULL).returncode:
            sys.exit(f"debootstrap failed; see {fresh}/debootstrap/debootstrap.log")
        fresh.rename(folder)
    return folder
