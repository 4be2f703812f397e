"""Try Hairpin on Debian's kernels and on real drivers, in qemu. See docs/kernel.md.

The guest sees this machine's files, read-only, so it runs this checkout with this Python. It has no
route to the outside. Needs root and an x86-64 Debian with qemu-system-x86, iproute2 and ethtool.
"""

import argparse
import os
import re
import shlex
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

from vm import kernels, machine, roots
from vm.rigs import RIGS, SHORT

SCRIPTS = Path(__file__).resolve().parent


def in_checkout(*commands: str) -> str:
    path = shlex.quote(str(Path(sys.executable).parent))
    setting = f"export PATH={path}:$PATH PYTHONPATH={shlex.quote(str(SCRIPTS))}"
    return "\n".join(["set -e", setting, f"cd {shlex.quote(str(Path.cwd()))}", *commands])


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--kernel",
        action="append",
        metavar="SERIES",
        help="such as 6.1, or `newest`, or a FILE.deb; default: 6.1 and newest",
    )
    parser.add_argument("--rig", action="append", choices=RIGS, help="default: all")
    parser.add_argument("--bulk", type=float, default=3, help="seconds of each TCP transfer, or 0")
    parser.add_argument("--seconds", type=int, default=3600, help="give up on a boot after this")
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument("--short", action="store_true", help="6.1, three rigs, and no bulk TCP")
    instead.add_argument("--verifier", action="store_true", help="only print the verifier's counts")
    instead.add_argument(
        "--run", type=Path, metavar="SCRIPT", help="run a bash script, with any --rig set up"
    )
    instead.add_argument(
        "--package",
        type=Path,
        action="append",
        metavar="HAIRPIN.deb",
        help="install it under systemd, and upgrade to the next one given, or else to itself",
    )
    return parser.parse_args()


def dependencies(package: Path) -> list[str]:
    done = subprocess.run(["dpkg-deb", "-f", package, "Depends"], stdout=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(1)
    return re.findall(r"(?:^|, )([\w.+-]+)", done.stdout)


def main() -> None:
    arguments = parse()
    if not shutil.which("qemu-system-x86_64"):
        sys.exit("qemu is missing; run: apt install qemu-system-x86")
    names = list(dict.fromkeys(arguments.rig or ()))
    if os.geteuid() and not arguments.verifier:
        sys.exit("this needs root, to cable the guest's cards")
    boot = partial(machine.boot, seconds=arguments.seconds)
    if packages := arguments.package:
        names = ["virtio"]
        script = "cd /job && python3 -B -m vm.installing first.deb second.deb"
        files = {"vm": SCRIPTS / "vm", "first.deb": packages[0], "second.deb": packages[-1]}
        root = roots.bare_debian(name for each in packages for name in dependencies(each))
        boot = partial(boot, root=root, init=roots.SYSTEMD_INIT, files=files)
    elif arguments.verifier:
        script = in_checkout("python -m vm.verifier")
    elif arguments.run:
        wire = f"python -m vm.wiring {' '.join(names)}" if names else ""
        script = in_checkout(wire, f"bash {shlex.quote(str(arguments.run))}")
    else:
        names = names or list(SHORT if arguments.short else RIGS)
        bulk = 0 if arguments.short else arguments.bulk
        script = in_checkout(f"python -m vm.serving --bulk {bulk} {' '.join(names)}")
    cables = [cable for name in names for cable in RIGS[name].cables]
    failed = [
        kernel
        for kernel in arguments.kernel or (["6.1"] if arguments.short else ["6.1", "newest"])
        if not boot(kernels.prepared(kernel), script, cables=cables)
    ]
    if failed:
        sys.exit(f"Failed on {' and '.join(failed)}.")
    print("Every check passed.")


if __name__ == "__main__":
    main()
