"""Install the last commit as a wheel, an sdist and a git URL, and use each as a newcomer would.

Each goes into a new environment outside the checkout. With root, the demo runs both from XDP and
as `nobody`. Needs git, Debian's python3-venv, the `build` package and a package index.
"""

import argparse
import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# Not sys.executable, which may lie in root's home, out of `nobody`'s reach.
PYTHON = "/usr/bin/python3"
NOBODY = 65534
MOST_BASE_MEGABYTES = 40
NEEDS_EXTRA = {
    ("check", "signed.zone"): "dnssec",
    ("fpga", "--help"): "fpga",
    ("monitor", "--help"): "monitor",
    ("suggest", "--help"): "suggest",
}
SIGNED_ZONE = """\
$ORIGIN example.org.
$TTL 60
@ SOA ns.example.net. admin 1 2 3 4 5
@ DNSKEY 257 3 15 AAEC
@ NSEC @ SOA NSEC DNSKEY
"""


def expect(holds: object, what: str, evidence: object = "") -> None:
    if not holds:
        sys.exit(f"FAILED  {what}\n{evidence}")
    print(f"ok  {what}", flush=True)


def run(*command: str | Path, env: dict[str, str] | None = None) -> str:
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=1200)
    if done.returncode:
        sys.exit(f"FAILED  {shlex.join(map(str, command))}\n{done.stdout}{done.stderr}")
    return done.stdout


class Environment:
    """Whatever runs in it has only its `bin` on PATH, and so no compiler."""

    def __init__(self, folder: Path) -> None:
        run(PYTHON, "-m", "venv", folder)
        self.folder = folder
        self.variables = {**os.environ, "PATH": str(folder / "bin")}
        for name in ("PYTHONPATH", "TMPDIR"):
            self.variables.pop(name, None)

    def megabytes(self) -> int:
        return int(run("du", "-sm", self.folder).split()[0])

    def run(self, *command: str | Path) -> str:
        return run(*command, env=self.variables)

    def hairpin(self, *arguments: str, user: int | None = None, interrupt_at: str = "") -> str:
        """All its output, then `exit STATUS`."""
        with subprocess.Popen(
            ["hairpin", *arguments],
            env=self.variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
            user=user,
            group=user,
            extra_groups=None if user is None else [],
        ) as process:
            output = ""
            for line in process.stdout or ():
                output += line
                if interrupt_at and interrupt_at in line:
                    os.killpg(process.pid, signal.SIGINT)
        return f"{output}exit {process.returncode}"


def check_contents(wheel: Path, clone: Path) -> None:
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name.removeprefix("hairpin/") for name in archive.namelist()}
    packages = {name.split("/")[0] for name in shipped}
    wanted = set()
    for name in run("git", "-C", clone, "ls-files").splitlines():
        package = name.split("/")[0]
        if package not in packages or name.endswith(".h"):
            continue
        if name.endswith(".bpf.c"):
            wanted.add(name.removesuffix(".c") + ".o")
        else:
            wanted.add(f"{package}/_native.so" if name.endswith(".c") else name)
    wanted |= {f"{path.parent.name}/py.typed" for path in clone.glob("*/__init__.py")}
    expect(wanted <= shipped, "the wheel has every module, object and data file", wanted - shipped)


def try_demo(environment: Environment) -> None:
    users = {"unprivileged": None} if os.geteuid() else {"root": None, "unprivileged": NOBODY}
    for who, user in users.items():
        what = f"{environment.folder.name}: the demo, {who}"
        mode = "native XDP" if who == "root" else "the userspace tier"
        output = environment.hairpin("demo", user=user)
        expect(f"Serving from {mode}" in output and output.endswith("exit 0"), what, output)
        output = environment.hairpin("demo", user=user, interrupt_at="hairpin reload")
        stopped = output.endswith("exit 130") and "Traceback" not in output
        expect(stopped and not processes_of(environment), f"{what}, with Ctrl-C", output)


def processes_of(environment: Environment) -> list[str]:
    return [
        line
        for line in run("ps", "-eww", "-o", "args").splitlines()
        if line.startswith(str(environment.folder))
    ]


def try_extras(environment: Environment) -> None:
    """Do as each message says."""
    Path("signed.zone").write_text(SIGNED_ZONE)
    advice = {}
    for command, extra in NEEDS_EXTRA.items():
        output = environment.hairpin(*command)
        found = re.search(f"needs the `{extra}` extra.* Install it with: (.*)", output)
        expect(found and "Traceback" not in output, f"{command[0]} names its extra", output)
        advice[command] = shlex.split(found[1]) if found else []
    for command, install in advice.items():
        environment.run(*install)
        output = environment.hairpin(*command)
        works = "is not a valid key" in output or output.endswith("exit 0")
        expect(works, f"{command[0]} runs after the command that it gave", output)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="only the wheel, made from the sdist")
    short = parser.parse_args().short
    os.umask(0o022)
    with tempfile.TemporaryDirectory(prefix="hairpin-install-") as name:
        scratch = Path(name)
        scratch.chmod(0o755)
        os.chdir(scratch)
        clone = scratch / "clone"
        run("git", "clone", "--quiet", ROOT, clone)
        run(sys.executable, "-m", "build", "--outdir", scratch, clone)
        (wheel,), (sdist,) = scratch.glob("*.whl"), scratch.glob("*.tar.gz")
        check_contents(wheel, clone)

        base = Environment(scratch / "wheel")
        empty = base.megabytes()
        base.run("pip", "install", "--only-binary", ":all:", wheel)
        size = base.megabytes() - empty
        expect(size <= MOST_BASE_MEGABYTES, f"the base install takes {size} MB")
        try_demo(base)
        try_extras(base)
        plan = base.run("pip", "install", "--dry-run", f"{wheel}[all]")
        expect("Would install" not in plan, "`all` is just those extras", plan)

        others = {} if short else {"sdist": str(sdist), "git": f"git+file://{clone}"}
        for kind, source in others.items():
            environment = Environment(scratch / kind)
            run(environment.folder / "bin/pip", "install", source)
            try_demo(environment)


if __name__ == "__main__":
    main()
