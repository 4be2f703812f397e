"""`hairpin bench`."""

import json
import os
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Annotated

import typer

from hairpin.compiler.text.zonefile import ZoneError
from hairpin.control.lab.bench import report, suites
from hairpin.control.lab.bench.options import Options, last_cpu
from hairpin.control.lab.bench.servers import SERVERS, installed
from hairpin.control.lab.bench.workloads import WORKLOADS, delegations
from hairpin.control.lab.network import exit_on_signals

_NEEDS = (
    "hairpin bench needs root: it makes network namespaces and loads BPF programs "
    "(CAP_SYS_ADMIN, CAP_NET_ADMIN, CAP_NET_RAW and CAP_BPF). Run it with sudo. "
    "`hairpin demo` runs without."
)


def _chosen(values: list[str] | None, known: Collection[str], option: str) -> list[str]:
    names = [name.strip() for value in values or () for name in value.split(",")]
    for name in names:
        if name not in known:
            message = f"{name!r} is not one of {', '.join(known)}"
            raise typer.BadParameter(message, param_hint=option)
    return list(dict.fromkeys(names))


def bench(
    workload: Annotated[
        list[str] | None,
        typer.Option("--workload", "-w", metavar="NAME", help=f"{', '.join(WORKLOADS)}."),
    ] = None,
    suite: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help=f"{', '.join(suites.SUITES)}.")
    ] = None,
    server: Annotated[
        list[str] | None,
        typer.Option("--server", "-s", metavar="NAME", help=f"{', '.join(SERVERS)}."),
    ] = None,
    runs: Annotated[
        int, typer.Option(min=1, max=1000, help="Runs for each server; the median counts.")
    ] = Options.runs,
    duration: Annotated[
        float, typer.Option(min=0.01, max=600, help="Seconds that one run should take.")
    ] = Options.duration,
    records: Annotated[
        int,
        typer.Option(min=100, max=10_000_000, help="Size of the large zone; others shrink too."),
    ] = Options.records,
    scale: Annotated[
        float | None,
        typer.Option(
            min=0.0001, max=100, help="Size of the real shapes. Default: 1, or as --records."
        ),
    ] = None,
    keep: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep the generated shapes here, and use those it has."),
    ] = None,
    patience: Annotated[
        float | None,
        typer.Option(
            min=1, max=86400, help="Seconds that a timed start may take. Default: by size."
        ),
    ] = None,
    root_zone: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The signed root zone. Default: a generated likeness."),
    ] = None,
    cpu: Annotated[
        int | None, typer.Option(help="The core to measure on. Default: the last.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not tables.")] = False,
) -> None:
    """Measure Hairpin beside the limit and whichever of gdnsd, NSD, Knot and BIND are installed.

    Everything runs in namespaces of its own. With no options the headline suite runs, in a few
    minutes. Names can be repeated or joined by commas, as in: -w hits,root -s hairpin,limit
    """
    names = _chosen(workload, WORKLOADS, "--workload")
    for chosen in _chosen(suite, suites.SUITES, "--suite") or ([] if names else ["headline"]):
        names += [name for name in suites.SUITES[chosen] if name not in names]
    servers = _chosen(server, SERVERS, "--server")
    if cpu is not None and cpu not in os.sched_getaffinity(0):
        raise typer.BadParameter(f"this process may not use core {cpu}", param_hint="--cpu")
    for option, number in {
        "--duration": duration,
        "--scale": scale,
        "--patience": patience,
    }.items():
        if number is not None and not number > 0:
            raise typer.BadParameter("it must be a number", param_hint=option)
    if os.geteuid() != 0:
        sys.exit(_NEEDS)
    if missing := [name for name in servers if name not in installed(servers)]:
        sys.exit(f"hairpin bench: not installed: {', '.join(missing)}")
    if root_zone:
        try:
            delegations(root_zone)
        except (ZoneError, ValueError) as error:
            sys.exit(str(error))
    options = Options(
        servers=tuple(servers),
        runs=runs,
        duration=duration,
        records=records,
        scale=scale,
        keep=keep.resolve() if keep else None,
        patience=patience,
        root_zone=root_zone,
        cpu=last_cpu() if cpu is None else cpu,
        say=lambda line: print(line, file=sys.stderr, flush=True),
    )
    with exit_on_signals():
        result = suites.run(names, options)
    print(json.dumps(result, indent=1) if as_json else report.render(result))
    if not suites.succeeded(result):
        if as_json:
            print(*report.notes(result), sep="\n", file=sys.stderr)
        raise typer.Exit(1)
