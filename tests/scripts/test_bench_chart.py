import json
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from support.shared import REPO


def result(name, title, rate):
    rows = [
        {"server": "hairpin", "rate": rate, "times_fastest_peer": rate / 1e5, "problems": []},
        {"server": "nsd", "rate": 1e5, "problems": []},
        {"server": "bind", "problems": ["it exited"]},
    ]
    return {
        "format": 1,
        "machine": {"cpu": "Some CPU", "cores": 2, "kernel": "6.1"},
        "versions": {"nsd": "4.6.1"},
        "workloads": [{"name": name, "title": title, "results": rows}],
        "measurements": [],
        "skipped": [],
    }


def chart(folder, *results, options=()):
    paths = [folder / f"{number}.json" for number in range(len(results))]
    for path, content in zip(paths, results, strict=True):
        path.write_text(json.dumps(content))
    command = [sys.executable, REPO / "scripts/bench_chart.py", "--chart", folder / "chart.svg"]
    return subprocess.run([*command, *options, *paths], capture_output=True, text=True, check=False)


def test_pieces_are_joined_into_tables_and_one_chart(tmp_path):
    pieces = [("hits", "Old", 1e6), ("root", "Root <&>", 2e6), ("hits", "Hits", 3e6)]
    done = chart(tmp_path, *(result(*piece) for piece in pieces))
    assert "| Hits | Hairpin | 3.000 | 30.00 |" in done.stdout
    assert "(!) hits, bind: it exited" in done.stdout
    words = {
        text.strip() for text in ElementTree.parse(tmp_path / "chart.svg").getroot().itertext()
    }
    assert {"Hits", "Root <&>", "NSD", "3.00  (30.0x the fastest peer)"} <= words
    assert not {"Old", "BIND"} & words


@pytest.mark.parametrize(
    ("content", "cause"), [({"format": 2, "workloads": []}, "format is 2"), ([], "not a result")]
)
def test_other_files_are_refused(tmp_path, content, cause):
    done = chart(tmp_path, content)
    assert done.returncode == 1
    assert cause in done.stderr


def test_a_page_is_filled_between_its_markers_only(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("a\n<!-- headline -->\nold\n<!-- end -->\nb\n<!-- results --><!-- end -->\nc\n")
    measured = result("hits", "Hits", 3e6)
    rows = [
        {"case": "deep", "server": "hairpin", "seconds": 0.5, "bytes": 4e7, "problems": []},
        {"case": "deep", "server": "nsd", "not_loaded": "it exited", "problems": []},
    ]
    measured["measurements"] = [{"name": "costly", "title": "Costly", "results": rows}]
    assert chart(tmp_path, measured, options=("--fill", page)).returncode == 0
    first, second = page.read_text().split("\nb\n")
    assert first.startswith("a\n") and second.endswith("\nc\n") and "old" not in first
    assert "| Hits | 3.00 | 30.0 |" in first and "Costly" not in first
    assert "| deep | 0.50 | no | 40 |" in second
    page.write_text("no markers")
    assert "it has no" in chart(tmp_path, measured, options=("--fill", page)).stderr
