"""What the manual shows must work."""

import re
import subprocess
import sys

import pytest

from hairpin.control.cli import COMMANDS
from hairpin.control.config import reader
from support.server import hairpin
from support.shared import REPO

DOCS = REPO / "docs"
UNIT = DOCS / "examples/hairpin.service"
# These commands have configuration files of their own, which their tests load.
OTHER_FORMATS = ("suggest", "monitor", "capacity")


def toml_examples():
    for path in sorted([REPO / "README.md", *DOCS.rglob("*.md"), *DOCS.rglob("*.toml")]):
        if not any(word in str(path.relative_to(REPO)) for word in OTHER_FORMATS):
            text = path.read_text()
            blocks = (
                re.findall(r"```toml\n(.*?)```", text, re.S) if path.suffix == ".md" else [text]
            )
            for number, block in enumerate(blocks, 1):
                yield pytest.param(block, id=f"{path.name}-{number}")


@pytest.mark.parametrize("example", list(toml_examples()))
def test_a_toml_example_loads(example, tmp_path):
    (tmp_path / "example.toml").write_text(example)
    assert reader.read_config(tmp_path / "example.toml") != reader.Config()


def test_every_setting_is_documented():
    page = (DOCS / "configuration.md").read_text()
    assert [key for key in (*reader._HOMES, *reader._COOKIES) if f"`{key}`" not in page] == []


def test_every_command_is_documented():
    page = (DOCS / "commands.md").read_text()
    assert [name for name in COMMANDS if f"hairpin {name}" not in page] == []


@pytest.mark.parametrize("command", ["serve", "reload", "status", "stats", "stop", "top", "trace"])
def test_every_option_is_documented(command):
    page = (DOCS / "commands.md").read_text()
    options = set(re.findall(r"--[a-z-]+", hairpin(command, "--help").stdout)) - {"--help"}
    assert "--state-dir" in options
    assert [option for option in options if option not in page] == []


def test_systemd_accepts_the_unit_and_rates_it_hardened(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/usr/local/bin/hairpin", sys.executable))
    verify = ["systemd-analyze", "verify", "--recursive-errors=no", unit]
    done = subprocess.run(verify, capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")
    rate = ["systemd-analyze", "security", "--offline=yes", "--threshold=30", unit]
    assert subprocess.run(rate, capture_output=True).returncode == 0
    assert "\nType=notify\n" in unit.read_text()
