"""The manual's examples are run, its links followed, and its figures held to the code."""

import ast
import hashlib
import re
import shlex
import shutil
import struct
import subprocess
import sys
from functools import cache

import pytest

import hairpin.compiler
import hairpin.control
from hairpin.bpf import abi
from hairpin.bpf.settings import DEFAULT_UDP_SIZE
from hairpin.compiler import ZoneImage
from hairpin.compiler.answers import resolver
from hairpin.compiler.store import layout
from hairpin.compiler.text import limits as zonelimits
from hairpin.control.config import reader
from hairpin.control.config.model import MAX_TCP_CONNECTIONS, Config
from hairpin.control.transfer import secondaries, update
from hairpin.control.transfer.peer import Limits
from hairpin.control.zones import change, state
from support.server import Server, zone_text
from support.server import hairpin as run_hairpin
from support.shared import REPO
from support.tiers import make_query

DOCS = REPO / "docs"
PAGES = [REPO / "README.md", REPO / "CONTRIBUTING.md", *sorted(DOCS.glob("*.md"))]
EXAMPLE_ZONE = DOCS / "examples/example.org.zone"


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text(), re.S)


def prose(page):
    return re.sub("```.*?```", "", page.read_text(), flags=re.S)


def rows(page):
    lines = [line for line in prose(page).splitlines() if line.startswith("| ")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def anchors(page):
    headings = re.findall("^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_source_file_that_is_named_exists(page):
    folders = "compiler|bpf|control|fpga_model|monitor|suggest|scripts|tests|docs"
    named = re.findall(rf"(?<![\w/.-])(?:{folders})/[\w/.-]*\w", page.read_text())
    assert [path for path in named if not (REPO / path).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in DOCS.glob("*.md") if f"(docs/{page.name})" not in readme] == []


def test_the_readmes_first_server(tmp_path, monkeypatch):
    """As it is written, but for a free port and a state directory of the test's own."""
    monkeypatch.chdir(REPO)
    serve, dig, shown, stop = blocks(PAGES[0], "console")[0].splitlines()
    zone = re.fullmatch(r"\$ hairpin serve (\S+) --listen 127.0.0.1:5300 &", serve)[1]
    with Server(tmp_path, zone) as server:
        command = shlex.split(dig.replace("-p 5300", f"-p {server.port}"))[1:]
        assert "@127.0.0.1" in command
        assert subprocess.check_output(command, text=True).strip() == shown
        assert server.run(*stop.split()[2:]).returncode == 0
        assert server.process.wait(60) == 0


def test_the_example_zone_gets_no_warning():
    done = run_hairpin("check", EXAMPLE_ZONE)
    assert (done.returncode, done.stderr) == (0, "")


def run_python(program, folder):
    return subprocess.check_output([sys.executable, "-c", program], cwd=folder, text=True)


def test_the_api_examples_print_what_is_shown(tmp_path):
    compiling, driving = blocks(DOCS / "api.md", "python")
    shutil.copy(EXAMPLE_ZONE, tmp_path)
    printed = [run_python(compiling, tmp_path)]
    with Server(tmp_path, "--image", tmp_path / "zones.image") as server:
        program = driving.replace('"/var/lib/hairpin"', repr(str(server.state_dir)))
        assert program != driving
        printed.append(run_python(program, tmp_path))
        assert server.process.wait(60) == 0
    assert printed == blocks(DOCS / "api.md", "text")


def test_the_api_page_lists_all_that_is_public():
    names = [*hairpin.compiler.__all__, *hairpin.control.__all__]
    names += [name for name in (*vars(ZoneImage), *vars(hairpin.control.Client)) if name[0] != "_"]
    code = " ".join(re.findall("`(.*?)`", prose(DOCS / "api.md")))
    assert [name for name in names if not re.search(rf"\b{name}\b", code)] == []


@pytest.mark.parametrize("question", [("a..b", "A"), ("example.org", "NOPE"), (".", "AXFR")])
def test_a_bad_question_is_a_value_error(question):
    with pytest.raises(ValueError, match="cannot ask for"):
        ZoneImage.compile(EXAMPLE_ZONE).query(*question)


@pytest.mark.parametrize("command", ["check", "compile", "query"])
def test_every_offline_option_is_documented(command):
    (row,) = (row for row in rows(DOCS / "commands.md") if f"`hairpin {command} " in row[0])
    options = re.findall(r"^  (?:(-\w), )?(--[a-z]+)", run_hairpin(command, "-h").stdout, re.M)
    text = " ".join(row)
    assert len(options) > 1
    assert [long for short, long in options if (short or long) not in text] == ["--help"]


def test_the_errors_that_check_is_shown_to_give(tmp_path):
    command, *shown = blocks(DOCS / "zones.md", "console")[0].splitlines()
    lines = zone_text(records="").splitlines() + [""] * 40
    lines[11], lines[16], lines[40] = "a A 192.0.2", "www A 192.0.2.1", "www CNAME a"
    (tmp_path / "example.org.zone").write_text("\n".join(lines))
    assert run_hairpin(*command.split()[2:], cwd=tmp_path).stderr.splitlines() == shown


def test_an_image_has_the_header_that_is_described(tmp_path):
    ZoneImage.compile(EXAMPLE_ZONE).save(tmp_path / "image")
    image = (tmp_path / "image").read_bytes()
    table = [row[:2] for row in rows(DOCS / "formats.md") if all(map(str.isdigit, row[:2]))]
    magic, version, zones, _, length, digest = (image[int(at) :][: int(n)] for at, n in table)
    assert (magic, version, zones) == (b"HAIRPIN\0", b"\2\0\0\0", b"\1\0\0\0")
    assert length == struct.pack("<Q", len(image))
    assert digest == hashlib.sha256(image[:32] + image[64:]).digest()
    assert image[64:].startswith(b"\x0d\7example\3org\0")


def test_the_limits_are_those_of_the_code():
    transfer, config = Limits(), Config()
    assert abi.MAX_NSID == abi.MAX_IDENTITY
    limits = [
        zonelimits.RECORDS,
        f"{zonelimits.TEXT_BYTES >> 30} GiB",
        f"{zonelimits.DATA_BYTES >> 30} GiB",
        f"{zonelimits.ENTRY_BYTES >> 10} KiB",
        zonelimits.INCLUDE_DEPTH,
        zonelimits.INCLUDES,
        zonelimits.GENERATED,
        zonelimits.ERRORS,
        zonelimits.WARNINGS,
        f"{change.MAX_SET_BYTES:,} bytes",
        f"{layout.MAX_SIZE >> 20:,} MiB",
        resolver.MAX_CHAIN,
        f"{DEFAULT_UDP_SIZE:,} bytes, up to {layout.MAX_BODY:,}",
        transfer.records,
        f"{transfer.size >> 30} GiB, up to {reader._MOST_TRANSFER_BYTES >> 30} GiB",
        f"{transfer.seconds:,} s",
        f"{transfer.silence} s; {transfer.connect} s",
        f"{secondaries.MAX_TRANSFERS_FROM_ONE}; {secondaries.MAX_TRANSFERS_IN}",
        state.MAX_HISTORY_CHANGES,
        f"{state.MIN_HISTORY_BYTES >> 20} to {state.MAX_HISTORY_BYTES >> 20} MiB",
        f"{update.MAX_RDATA:,} bytes",
        f"{config.tcp_connections:,}, up to {MAX_TCP_CONNECTIONS:,}",
        f"{config.tcp_idle_timeout:g} s",
        abi.MAX_LISTENERS,
        abi.MAX_EXEMPT,
        f"{abi.MAX_NSID} bytes",
    ]
    stated = [row[2] for row in rows(DOCS / "limits.md")[1:]]
    assert stated == [limit if isinstance(limit, str) else f"{limit:,}" for limit in limits]


@cache
def messages():
    """Every string in the product, with a gap for each value that an f-string fills in."""
    files = [file for folder in ("compiler", "control") for file in (REPO / folder).rglob("*.py")]
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_text())))
    return "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))


def test_troubleshooting_quotes_messages_that_exist():
    foreign = ("externally-managed-environment", "sudo: hairpin: command not found")
    foreign += ("hairpin-dns", "Address already in use")
    foreign += ("missing CAP_...", "native XDP refused", "tc refused")  # put together at run time
    firsts = [row[0] for row in rows(DOCS / "troubleshooting.md") if "hairpin " not in row[0]]
    quoted = [text for cell in firsts for _, text in re.findall("(`+)(.+?)\\1", cell)]
    parts = {part for text in quoted if text not in foreign for part in text.split("...")}
    assert len(parts) > 15
    assert [part for part in sorted(parts) if part not in messages()] == []


UNUSUAL = f"""
wild DNAME w
*.w A 192.0.2.1
x.w A 192.0.2.2
plain DNAME p
x.p A 192.0.2.3
up DNAME org.
long DNAME {"l" * 60}.example.net.
*.loop CNAME a.loop
large DNAME crowd
$GENERATE 1-2001 $.crowd A 192.0.2.4
"""
UNUSUAL += "".join(f"many TYPE{65280 + number} \\# 0\n" for number in range(49))


def test_what_is_said_to_go_to_userspace_does_and_its_neighbours_do_not(tiers):
    tiers.serve(zone_text(records=UNUSUAL))
    longest = ".".join(["a" * 58] * 4) + ".long"
    slow = ["q.wild A", "q.up A", "1.large A", f"{longest} A", "q.loop A", "many TYPE65328"]
    fast = ["x.wild A", "q.plain A", "q.long A", "many TYPE65327"]

    def from_kernel(question):
        name, rdtype = question.split()
        return tiers.ask_quickly(make_query(f"{name}.example.org.", rdtype)).from_kernel

    assert [question for question in slow + fast if from_kernel(question)] == fast
