"""Draw the chart and print the Markdown tables for results saved by `hairpin bench --json`.

Several files are joined. Where two hold the same workload or measurement, the later one counts.
With --fill, the tables replace what stands between each page's markers: <!-- headline --> or
<!-- results -->, and <!-- end -->.
"""

import argparse
import json
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from hairpin.control.lab.bench import report
from hairpin.control.lab.bench.peers import PEERS
from hairpin.control.lab.bench.report import Result, Row
from hairpin.control.lab.bench.workloads import HEADLINE

CHART = Path(__file__).resolve().parents[1] / "docs/img/benchmark.svg"
COLOURS = {"limit": "#d9dde3", "hairpin": "#0b62c4", **dict.fromkeys(PEERS, "#6b7380")}


def read(path: Path) -> Result:
    try:
        result = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        sys.exit(f"{path}: {error}")
    if not isinstance(result, dict) or not {"format", "workloads"} <= result.keys():
        sys.exit(f"{path}: not a result of `hairpin bench --json`")
    if result["format"] != report.FORMAT:
        sys.exit(f"{path}: its format is {result['format']}; this script reads {report.FORMAT}")
    return result


def join(results: Sequence[Result]) -> Result:
    joined = dict(results[-1])
    for key in ("workloads", "measurements", "skipped"):
        latest = {entry["name"]: entry for result in results for entry in result[key]}
        joined[key] = list(latest.values())
    done = {entry["name"] for entry in (*joined["workloads"], *joined["measurements"])}
    joined["skipped"] = [entry for entry in joined["skipped"] if entry["name"] not in done]
    return joined


def _bars(workload: Row) -> list[Row]:
    rows = [row for row in workload["results"] if row["server"] in COLOURS and not row["problems"]]
    return sorted(rows, key=lambda row: -row["rate"])


def _label(row: Row) -> str:
    text = f"{row['rate'] / 1e6:.2f}"
    if row["server"] == "hairpin" and "times_fastest_peer" in row:
        text += f"  ({row['times_fastest_peer']:.1f}x the fastest peer)"
    return text


def draw(workloads: Sequence[Row], target: Path) -> None:
    heights = [len(_bars(workload)) for workload in workloads]
    figure = Figure(figsize=(8, 0.6 + sum(0.2 * n + 0.4 for n in heights)), layout="constrained")
    panels = figure.subplots(len(workloads), sharex=True, squeeze=False, height_ratios=heights)
    for axes, workload in zip(panels[:, 0], workloads, strict=True):
        rows = _bars(workload)
        bars = axes.barh(
            [report.server_title(row["server"]) for row in rows],
            [row["rate"] / 1e6 for row in rows],
            color=[COLOURS[row["server"]] for row in rows],
        )
        axes.bar_label(bars, list(map(_label, rows)), padding=4, fontsize=9)
        axes.set_title(workload["title"], loc="left", fontsize=10, fontweight="bold")
        axes.invert_yaxis()
        axes.margins(x=0.15)
        axes.tick_params(length=0, labelsize=9)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    panels[-1, 0].set_xlabel("Millions of answers a second on one core, over veth")
    target.parent.mkdir(parents=True, exist_ok=True)
    # The same result gives the same file.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "hairpin"}):
        figure.savefig(target, metadata={"Date": None})


def sections(result: Result) -> dict[str, str]:
    """The text for each marker."""
    first = [each for name in HEADLINE for each in result["workloads"] if each["name"] == name]
    others = [each for each in result["workloads"] if each not in first]
    headline = report.ratios("Hairpin on one core", first)
    *problems, machine = report.notes(result)
    tables = [headline, report.rates(first), report.ratios("Variants", others, variants=True)]
    tables += report.tables({**result, "workloads": []})
    blocks = [f"### {table.title}\n\n{report.grid(table)}" for table in tables if table.rows]
    return {
        "headline": report.grid(headline),
        "results": "\n\n".join([f"Measured on {machine}", *blocks, *problems]),
    }


def fill(page: Path, texts: dict[str, str]) -> None:
    try:
        filled, count = re.subn(
            f"<!-- ({'|'.join(texts)}) -->.*?<!-- end -->",
            lambda found: f"<!-- {found[1]} -->\n\n{texts[found[1]]}\n\n<!-- end -->",
            page.read_text(),
            flags=re.DOTALL,
        )
        if not count:
            sys.exit(f"{page}: it has no <!-- headline --> or <!-- results -->, with <!-- end -->")
        page.write_text(filled)
    except OSError as error:
        sys.exit(f"{page}: {error.strerror}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", nargs="+", type=Path, metavar="RESULT.json")
    parser.add_argument("--chart", type=Path, default=CHART, help="default: docs/img/benchmark.svg")
    parser.add_argument("--fill", type=Path, action="append", default=[], metavar="PAGE.md")
    arguments = parser.parse_args()
    result = join([read(path) for path in arguments.results])
    print(report.render(result, markdown=True))
    for page in arguments.fill:
        fill(page, sections(result))
    if shown := [w for w in result["workloads"] if w["name"] in HEADLINE and _bars(w)]:
        draw(shown, arguments.chart)
    else:
        print("No headline workload was measured, so no chart was drawn.", file=sys.stderr)


if __name__ == "__main__":
    main()
