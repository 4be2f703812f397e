"""Turn a result into tables, as plain text or Markdown."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

FORMAT = 1
VERIFIER_LIMIT = 1_000_000

Row = dict[str, Any]
Result = dict[str, Any]

_TITLES = {
    "hairpin": "Hairpin",
    "hairpin-generic": "Hairpin, generic XDP",
    "hairpin-tc": "Hairpin, tc",
    "hairpin-userspace": "Hairpin, userspace",
    "hairpin-ratelimit": "Hairpin, rate limit on",
    "hairpin-trace": "Hairpin, tracing on",
    "hairpin-image": "Hairpin, from an image",
    "limit": "The limit",
    "nothing": "Nothing attached",
    "nsd": "NSD",
    "knot": "Knot",
    "bind": "BIND",
}


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int  # how many leading columns hold words and not figures


def server_title(name: str) -> str:
    return _TITLES.get(name, name)


# A column's cell comes from its row and the table's rows by server. A missing figure is a blank.
_Cell = Callable[[Row, dict[str, Row]], str]


def _figure(key: str, form: str, scale: float = 1) -> _Cell:
    return lambda row, _: format(row[key] / scale, form)


def _beside(key: str, server: str) -> _Cell:
    return lambda row, rows: f"{row[key] / rows[server][key]:.2f}"


def _tiers(row: Row, _: object) -> str:
    total = sum(row["answered"].values())
    shares = ((tier, count / total) for tier, count in row["answered"].items() if count)
    return ", ".join(f"{tier} {share:.1%}" for tier, share in shares)


def _agreement(row: Row, _: object) -> str:
    sample = row["sample"]
    same = sample["compared"] - sample["different"]
    return f"{same}/{sample['compared']} {server_title(sample['compared_with'])}"


def _shadow(row: Row, _: object) -> str:
    return f"{row['shadow_bytes'] / (row['bytes'] - row['shadow_bytes']):.1%}"


_THROUGHPUT: dict[str, _Cell] = {
    "M/s": _figure("rate", ".3f", 1e6),
    "x peer": _figure("times_fastest_peer", ".2f"),
    "Of limit": _figure("share_of_limit", ".1%"),
    "ns": _figure("nanoseconds", ",.0f"),
    "Bytes": _figure("mean_bytes", ".1f"),
    "Agrees with": _agreement,
    "Its size": lambda row, _: f"{row['sample']['size_ratio']:.1%}",
    "Tier": _tiers,
}
_STARTING: dict[str, _Cell] = {
    "First answer, s": _figure("seconds", ".2f"),
    "x Knot's time": _beside("seconds", "knot"),
    "From the kernel, s": _figure("kernel_seconds", ".2f"),
    "MB": _figure("bytes", ",.0f", 1e6),
    "x Knot's MB": _beside("bytes", "knot"),
    "Shadow index adds": _shadow,
}
_COLUMNS: dict[str, dict[str, _Cell]] = {
    "passing": {
        "M packets/s": _figure("rate", ".3f", 1e6),
        "ns added": _figure("nanoseconds", ".0f"),
    },
    "latency": {
        "Median, us": _figure("p50_microseconds", ".0f"),
        "90th, us": _figure("p90_microseconds", ".0f"),
        "99th, us": _figure("p99_microseconds", ".0f"),
        "Tier": _tiers,
    },
    "sockets": {
        "UDP, M/s": _figure("udp_rate", ".3f", 1e6),
        "UDP x NSD": _beside("udp_rate", "nsd"),
        "TCP, M/s": _figure("tcp_rate", ".3f", 1e6),
        "TCP x NSD": _beside("tcp_rate", "nsd"),
    },
    "startup": _STARTING,
    "zones": _STARTING,
    "growth": {
        "Records": _figure("records", ",.0f"),
        "First answer, s": _figure("seconds", ".1f"),
        "us a record": lambda row, _: f"{row['seconds'] / row['records'] * 1e6:.1f}",
        "MB": _figure("bytes", ",.0f", 1e6),
        "Bytes a record": lambda row, _: f"{row['bytes'] / row['records']:.0f}",
    },
    "update": {
        "Median, ms": _figure("milliseconds", ".1f"),
        "Slowest, ms": _figure("slowest_milliseconds", ".1f"),
    },
}


# These have a line for each case, and a column for each figure of each server.
_SECONDS = {"s": _figure("seconds", ".2f")}
_LOADED = {
    **_SECONDS,
    "s to the kernel": _figure("kernel_seconds", ".2f"),
    "MB": _figure("bytes", ",.0f", 1e6),
}
_SIDE_BY_SIDE: dict[str, dict[str, _Cell]] = {
    **dict.fromkeys(("load", "costly", "huge"), _LOADED),
    **dict.fromkeys(("resign", "secondaries", "axfr"), _SECONDS),
    "tenfold": {
        "s": lambda row, _: f"{row['seconds']:.1f} ({row['seconds'] / row['tenth_seconds']:.1f}x)",
        "MB": lambda row, _: (
            f"{row['bytes'] / 1e6:,.0f} ({row['bytes'] / row['tenth_bytes']:.1f}x)"
        ),
    },
    "ixfr": {
        "CPU ms": _figure("cpu_milliseconds", ".1f"),
        "ms until served": _figure("milliseconds", ".0f"),
    },
    "disturb": {
        "slowest update, ms": _figure("slowest_milliseconds", ",.0f"),
        "s to stop": _figure("stop_seconds", ".2f"),
    },
}


def _cell(cell: _Cell, row: Row, by_server: dict[str, Row]) -> str:
    try:
        return cell(row, by_server)
    except (KeyError, ZeroDivisionError):
        return ""


def _cells(rows: Sequence[Row], columns: dict[str, _Cell]) -> Iterator[list[str]]:
    by_server = {row["server"]: row for row in rows}
    for row in rows:
        name = server_title(row["server"]) + (" (!)" if row["problems"] else "")
        yield [name, *(_cell(cell, row, by_server) for cell in columns.values())]


def _table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]], labels: int) -> Table:
    used = [at for at in range(len(header)) if any(row[at] for row in rows)]
    return Table(title, [header[at] for at in used], [[r[at] for at in used] for r in rows], labels)


def _side_by_side(title: str, rows: Sequence[Row], figures: dict[str, _Cell]) -> Table:
    cases: dict[str, dict[str, Row]] = {}
    for row in rows:
        cases.setdefault(row["case"], {})[row["server"]] = row
    servers = dict.fromkeys(row["server"] for row in rows)
    columns = [(heading, server) for heading in figures for server in servers]

    def text(heading: str, row: Row) -> str:
        failure = "(!)" if row.get("problems") else "no" if "not_loaded" in row else ""
        if failure and heading == next(iter(figures)):
            return failure
        return _cell(figures[heading], row, {})

    header = [
        "Workload",
        *(f"{server_title(server)}{', ' * bool(unit)}{unit}" for unit, server in columns),
    ]
    lines = [
        [case, *(text(heading, found.get(server, {})) for heading, server in columns)]
        for case, found in cases.items()
    ]
    return _table(title, header, lines, 1)


def ratios(title: str, workloads: Sequence[Row], variants: bool = False) -> Table:
    """Hairpin's line for each workload, or a line for each way in which it was run."""
    cells = {
        "Times the fastest peer": _figure("times_fastest_peer", ".1f"),
        "Share of the limit": _figure("share_of_limit", ".0%"),
        "ns an answer": _figure("nanoseconds", ",.0f"),
    }
    lines = []
    for workload in workloads:
        ours = [row for row in workload["results"] if row["server"].startswith("hairpin")]
        for row in ours if variants else [row for row in ours if row["server"] == "hairpin"]:
            case = workload["title"] + server_title(row["server"]).removeprefix("Hairpin")
            rate = "(!)" if row["problems"] else f"{row['rate'] / 1e6:.2f}"
            lines.append([case, rate, *(_cell(c, row, {}) for c in cells.values())])
    return _table(title, ["Workload", "Millions a second", *cells], lines, 1)


def rates(workloads: Sequence[Row]) -> Table:
    rows = [{**row, "case": each["title"]} for each in workloads for row in each["results"]]
    return _side_by_side("Millions of answers a second", rows, {"": _figure("rate", ".3f", 1e6)})


def tables(result: Result) -> Iterator[Table]:
    rows = [
        [workload["title"] if position == 0 else "", *cells]
        for workload in result["workloads"]
        for position, cells in enumerate(_cells(workload["results"], _THROUGHPUT))
    ]
    if rows:
        yield _table("Answers on one core", ["Workload", "Server", *_THROUGHPUT], rows, 2)
    verified: dict[str, int] = {}
    for entry in result["measurements"]:
        if not entry["results"]:
            continue
        if figures := _SIDE_BY_SIDE.get(entry["name"]):
            yield _side_by_side(entry["title"], entry["results"], figures)
        else:
            columns = _COLUMNS[entry["name"]]
            rows = list(_cells(entry["results"], columns))
            yield _table(entry["title"], ["Server", *columns], rows, 1)
        for row in entry["results"]:
            for tier, count in row.get("verified_instructions", {}).items():
                verified[tier] = max(count, verified.get(tier, 0))
    if verified:
        rows = [[tier, f"{n:,}", f"{n / VERIFIER_LIMIT:.1%}"] for tier, n in verified.items()]
        yield Table("The verifier's count", ["Program", "Instructions", "Of its limit"], rows, 1)


def notes(result: Result) -> Iterator[str]:
    for entry in (*result["workloads"], *result["measurements"]):
        for row in entry["results"]:
            for problem in row["problems"]:
                yield f"(!) {row.get('case', entry['name'])}, {row['server']}: {problem}"
    for entry in result["skipped"]:
        yield f"{entry['name']} {'failed' if entry['failed'] else 'was skipped'}: {entry['reason']}"
    machine = result["machine"]
    versions = ", ".join(f"{server_title(name)} {v}" for name, v in result["versions"].items())
    yield f"{machine['cpu']}, {machine['cores']} cores, Linux {machine['kernel']}; {versions}."


def _plain(table: Table) -> str:
    lines = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    padded = (
        "  ".join(
            cell.ljust(width) if at < table.labels else cell.rjust(width)
            for at, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )
    return "\n".join([table.title, "", *padded])


def grid(table: Table) -> str:
    """In Markdown, without the title."""
    rule = ["---" if at < table.labels else "--:" for at in range(len(table.header))]
    lines = (f"| {' | '.join(line)} |" for line in (table.header, rule, *table.rows))
    return "\n".join(lines)


def _markdown(table: Table) -> str:
    return f"### {table.title}\n\n{grid(table)}"


def render(result: Result, *, markdown: bool = False) -> str:
    blocks = list(map(_markdown if markdown else _plain, tables(result)))
    if result["workloads"] and not markdown:
        blocks[0] += (
            "\n\nx peer: times the fastest other server. ns: 1/rate - 1/limit, per answer.\n"
            "Agrees with, Its size: replies to the same sampled queries, and their bytes."
        )
    return "\n\n".join([*blocks, ("\n\n" if markdown else "\n").join(notes(result))])
