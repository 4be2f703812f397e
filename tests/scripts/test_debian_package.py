"""What goes into the Debian package. `try_kernels.py --package` installs the package itself."""

import base64
import re
import shlex
import subprocess
import sys

import pytest

from hairpin.control.config import reader
from support.shared import REPO

SOURCES = REPO / "packaging/debian"


@pytest.fixture(scope="module")
def share(tmp_path_factory):
    folder = tmp_path_factory.mktemp("share")
    arguments = (folder, REPO / "docs/configuration.md", "2026-01-01")
    command = [sys.executable, "-B", "-m", "deb.describe", *arguments]
    subprocess.run(command, cwd=REPO / "scripts", check=True)
    return folder


def rendered(page):
    done = subprocess.run(
        ["man", "--warnings", "-l", page],
        env={"PATH": "/usr/bin:/bin", "MANWIDTH": "1000", "LC_ALL": "C.UTF-8"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stderr == ""
    return " ".join(done.stdout.split())


def test_a_commands_page_has_its_options_as_they_are_typed(share):
    assert "hairpin-serve(1)" in rendered(share / "man/man1/hairpin.1.gz")
    page = rendered(share / "man/man1/hairpin-serve.1.gz")
    assert "-i, --interface IFACE" in page
    assert "--mode auto|native|" in page
    assert "--force" in rendered(share / "man/man1/hairpin-zone-purge.1.gz")


def test_the_configurations_page_has_every_setting_and_no_markdown(share):
    page = rendered(share / "man/man5/hairpin.toml.5.gz")
    assert [key for key in reader._HOMES if key not in page] == []
    assert not re.search(r"\]\(|\|-|\*\*|```|##", page)


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("ser", ["serve"]),
        ("zone f", ["flush", "freeze"]),
        ("zone purge --f", ["--force"]),
        ("serve a.zone --li", ["--listen"]),
        ("doctor -i lo", ["lo"]),
        ("check ''", []),  # and so bash offers files
    ],
)
def test_bash_completes(share, line, offered):
    words = ["hairpin", *shlex.split(line)]
    script = f"""source "$0"; COMP_WORDS=({shlex.join(words)}); COMP_CWORD={len(words) - 1}
        _hairpin; echo "${{COMPREPLY[@]}}" """
    file = share / "bash-completion/completions/hairpin"
    assert subprocess.check_output(["bash", "-c", script, file], text=True).split() == offered


def test_the_configuration_loads_as_it_comes_and_with_every_setting_on(tmp_path):
    text = (SOURCES / "hairpin.toml").read_text()
    assert not reader.read_config(SOURCES / "hairpin.toml").zones
    secret = f'secret = "{base64.b64encode(bytes(32)).decode()}"'
    (tmp_path / "on.toml").write_text(
        re.sub(r"(?m)^#(?=\S)", "", text).replace('secret = ""', secret)
    )
    assert len(reader.read_config(tmp_path / "on.toml").zones) == 2
