"""Build a Debian package of this checkout. It needs pip and dpkg-deb, and no root.

Debian's own dnspython and typer are too old, so Hairpin and its Python dependencies go into a
virtual environment, /usr/lib/hairpin, on top of Debian's Python.
"""

import argparse
import gzip
import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from email.utils import formatdate, parseaddr
from importlib.metadata import distributions
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SOURCES = ROOT / "packaging/debian"
MAINTAINER = "Hairpin <hairpin@packages.invalid>"  # whoever publishes it gives their own
HOME = "usr/lib/hairpin"
SITE = f"{HOME}/lib/python3/site-packages"
MINORS = range(11, 16)  # of Python 3. Nothing in the package is built for one of them.
LAUNCHER = f"#!/bin/sh\nexec /{HOME}/bin/python -I -c '{{}}' \"$@\"\n".format(
    "from hairpin.control.cli import main; main()"
)


def run(*command: str | Path, cwd: Path | None = None) -> str:
    done = subprocess.run(command, cwd=cwd, stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode:
        sys.exit(f"`{' '.join(map(str, command))}` failed")
    return done.stdout.strip()


def write(path: Path, content: str | bytes, mode: int = 0o644) -> None:
    data = content.encode() if isinstance(content, str) else content
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(data, mtime=0) if path.suffix == ".gz" else data)
    path.chmod(mode)


def add_program(tree: Path, source: Path) -> None:
    site = tree / SITE
    pip = (sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check")
    oldest = ("--python-version", f"3.{MINORS[0]}", "--only-binary=:all:")
    run(*pip, "--no-compile", "--root-user-action=ignore", *oldest, "--target", site, source)
    shutil.rmtree(site / "bin")
    for path in site.rglob("*"):
        if path.name == "direct_url.json":  # it names the folder of the build
            path.unlink()
        elif path.is_file():
            path.chmod(0o644)
    write(tree / HOME / "pyvenv.cfg", "home = /usr/bin\ninclude-system-site-packages = true\n")
    (tree / HOME / "bin").mkdir()
    (tree / HOME / "bin/python").symlink_to("../../../bin/python3")
    for minor in MINORS:
        (tree / HOME / f"lib/python3.{minor}").symlink_to("python3")
    write(tree / "usr/bin/hairpin", LAUNCHER, 0o755)


def add_service(tree: Path) -> None:
    unit = (ROOT / "docs/examples/hairpin.service").read_text()
    unit = unit[unit.index("[Unit]") :].replace("/usr/local/bin/", "/usr/bin/")
    manuals = "Documentation=man:hairpin(1) man:hairpin.toml(5)"
    write(tree / "usr/lib/systemd/system/hairpin.service", unit.replace("\n", f"\n{manuals}\n", 1))
    write(tree / "etc/hairpin/hairpin.toml", (SOURCES / "hairpin.toml").read_text())
    (tree / "etc/hairpin/zones").mkdir()


def licences(site: Path) -> str:
    parts = [(ROOT / "LICENSE").read_text()]
    for package in sorted(distributions(path=[str(site)]), key=lambda each: each.name):
        if package.name == "hairpin-dns":
            continue
        parts.append(f"This package includes {package.name} {package.version}.\n")
        for file in package.files or ():
            if re.match("LICEN[CS]E|NOTICE", file.name):
                text = file.read_text()
                # Debian keeps one copy of this one.
                common = "See /usr/share/common-licenses/Apache-2.0.\n"
                parts.append(common if "TERMS AND CONDITIONS FOR USE" in text else text)
    return "\n".join(parts)


def add_documents(tree: Path, version: str, maintainer: str, epoch: int) -> None:
    folder = tree / "usr/share/doc/hairpin"
    for page in (ROOT / "docs").glob("*.md"):
        write(folder / page.name, page.read_text())
    for name in ("examples", "img"):
        shutil.copytree(ROOT / "docs" / name, folder / name, copy_function=shutil.copyfile)
    write(tree / "usr/share/lintian/overrides/hairpin", (SOURCES / "lintian-overrides").read_text())
    write(folder / "copyright", licences(tree / SITE))
    entry = f"hairpin ({version}) unstable; urgency=medium\n\n  * Built from Hairpin's source.\n\n"
    write(folder / "changelog.Debian.gz", f"{entry} -- {maintainer}  {formatdate(epoch)}\n")
    describe = f"import runpy, sys; sys.path.insert(0, {str(tree / SITE)!r}); "
    describe += "runpy.run_module('deb.describe', run_name='__main__')"
    date = time.strftime("%Y-%m-%d", time.gmtime(epoch))
    arguments = (tree / "usr/share", ROOT / "docs/configuration.md", date)
    run(sys.executable, "-B", "-S", "-c", describe, *arguments, cwd=ROOT / "scripts")


def add_control(tree: Path, **fields: str) -> None:
    files = sorted(path for path in tree.rglob("*") if path.is_file() and not path.is_symlink())
    sums = (
        f"{hashlib.md5(path.read_bytes()).hexdigest()}  {path.relative_to(tree)}\n"
        for path in files
        if not path.is_relative_to(tree / "etc")
    )
    write(tree / "DEBIAN/md5sums", "".join(sums))
    size = sum(-(-path.stat().st_size // 1024) for path in files)
    control = (SOURCES / "control").read_text().format(size=size, beyond=MINORS.stop, **fields)
    write(tree / "DEBIAN/control", control)
    write(tree / "DEBIAN/conffiles", "/etc/hairpin/hairpin.toml\n")
    for name in ("postinst", "prerm", "postrm"):
        write(tree / "DEBIAN" / name, (SOURCES / name).read_text(), 0o755)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=ROOT / "dist", metavar="FOLDER")
    parser.add_argument("--wheel", type=Path, help="of Hairpin; by default one is built")
    parser.add_argument("--revision", default="1", help="the part of the version after its hyphen")
    parser.add_argument("--maintainer", default=MAINTAINER, metavar="'NAME <ADDRESS>'")
    arguments = parser.parse_args()
    if not shutil.which("dpkg-deb"):
        sys.exit("dpkg-deb is missing; build the package on Debian or one of its kin")
    if not re.fullmatch(r"[A-Za-z0-9.+~]+", arguments.revision):
        parser.error("a revision has only letters, digits and . + ~")
    if not all(parseaddr(arguments.maintainer)) or not arguments.maintainer.isprintable():
        parser.error("the maintainer needs a name and an address, on one line")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    version = f"{project['version']}-{arguments.revision}"
    architecture = run("dpkg", "--print-architecture")
    epoch = int(os.environ.setdefault("SOURCE_DATE_EPOCH", str(int(time.time()))))
    os.umask(0o022)
    with tempfile.TemporaryDirectory() as scratch:
        tree, wheel = Path(scratch, "tree"), arguments.wheel
        if not wheel:
            run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", scratch, ROOT)
            wheel = next(Path(scratch).glob("*.whl"))
        add_program(tree, wheel.resolve())
        add_service(tree)
        add_documents(tree, version, arguments.maintainer, epoch)
        maintainer = arguments.maintainer
        add_control(tree, version=version, architecture=architecture, maintainer=maintainer)
        arguments.output.mkdir(parents=True, exist_ok=True)
        target = arguments.output / f"hairpin_{version}_{architecture}.deb"
        run("dpkg-deb", "--root-owner-group", "-Zgzip", "--build", tree, target)
    print(target)


if __name__ == "__main__":
    main()
