"""Settings are whole before any CPU is told to read them."""

import re
import subprocess
import sys

import pytest

from support.shared import REPO


def test_the_flip_is_a_release_store_on_arm64(tmp_path):
    pytest.importorskip("ziglang")
    folders = (*REPO.glob("compiler/**/native"), REPO / "bpf")
    command = (sys.executable, "-m", "ziglang", "cc", "-target", "aarch64-linux-gnu", "-O1", "-S")
    files = (REPO / "bpf/native/path.c", "-o", tmp_path / "path.s")
    subprocess.run([*command, *(f"-I{each}" for each in folders), *files], check=True)
    code = re.search(r"(?ms)^hp_flip_settings:.*?\bret\b", (tmp_path / "path.s").read_text())
    assert re.findall(r"\bst\w+", code[0])[-1] == "stlr"
