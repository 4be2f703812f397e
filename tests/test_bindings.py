"""The generated bindings say what the headers say, and the build notices when they do not."""

import runpy
import shutil
import subprocess
import sys

import pytest

from hairpin.compiler.boundary import address_of
from support.shared import REPO

HEADER = """
#pragma once
#include <stdbool.h>
#include "types.h"
#define HP_WIDTH (1 << 3)
#define HP_GREETING "no integer"
enum { HP_FIRST = HP_WIDTH + 1, HP_SECOND };
enum hp_shade { HP_SHADE_DARK = -1, HP_SHADE_LIGHT };
struct __attribute__((packed)) hp_odd_pair { u8 from; u32 to; };
struct hp_box { struct hp_odd_pair pair; u64 cells[HP_WIDTH]; const u8 *text; bool full; };
struct hp_handle;
INLINE int helper(int x) { return ({ x + '}'; }); }
QUICK enum hp_shade hp_shade_of(const struct hp_box *box, const u8 *text);
struct hp_handle *hp_open(bool succeed);
"""
SOURCE = """
#include "box_api.h"
enum hp_shade hp_shade_of(const struct hp_box *box, const u8 *text)
{ return box->pair.to == *text ? HP_SHADE_LIGHT : HP_SHADE_DARK; }
struct hp_handle *hp_open(bool succeed) { return succeed ? (void *)64 : 0; }
"""


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    """Builds a package of one header and one source, in a copy of the build's own files."""
    root = tmp_path_factory.mktemp("checkout")
    native = root / "compiler/zone/native"
    native.mkdir(parents=True)
    shutil.copytree(REPO / "scripts", root / "scripts")
    for file in ("compiler/boundary.py", "compiler/zone/native/types.h"):
        shutil.copy(REPO / file, root / file)

    def build(header=HEADER, source=SOURCE):
        (native / "box_api.h").write_text(header)
        (native / "box.c").write_text(source)
        command = [sys.executable, root / "scripts/build_native.py", "compiler"]
        done = subprocess.run(command, capture_output=True, text=True)
        return done.stderr if done.returncode else runpy.run_path(str(root / "compiler/_c.py"))

    return build


def test_names_types_and_calls(build):
    c = build()
    assert (c["WIDTH"], c["FIRST"], c["SECOND"], c["Shade"].DARK) == (8, 9, 10, -1)
    assert not {"GREETING", "helper"} & c.keys()
    box = c["Box"](c["OddPair"](from_=1, to=ord("x")))
    assert bytes(box.pair) == b"\1x\0\0\0"
    for text in (b"x", address_of(b"x")):
        assert c["shade_of"](box, text) is c["Shade"].LIGHT
    assert (c["open"](True).address, c["open"](False)) == (64, None)
    with pytest.raises(AttributeError):
        box.ful = True


@pytest.mark.parametrize(
    ("header", "source", "complaint"),
    [
        ("struct hp_wide { u8 a; u8 b __attribute__((aligned(8))); };", "", "Python has 2"),
        ("#define HP_ALL (~0u)", "", "Python has -1"),
        ("struct hp_bits { u8 a : 1; };", "", "bit fields"),
        ("void hp_absent(void);", "", "undefined symbol: hp_absent"),
        ("", "void hp_undeclared(void) {}", "no previous prototype"),
        ("void hp_narrow(u64 size);", "void hp_narrow(u32 size) { (void)size; }", "conflicting"),
    ],
)
def test_a_disagreement_fails_the_build(build, header, source, complaint):
    assert complaint in build(f"{HEADER}{header}\n", f"{SOURCE}{source}\n")
