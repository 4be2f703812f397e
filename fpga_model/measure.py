"""Throughput and latency, read off simulations."""

import statistics
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from .bench import Run, Traffic, simulate
from .formats import DROPS, HOST_BIT, STAGES, Verdict
from .geometry import MAX_FRAME
from .peers import Pace
from .settings import Settings
from .simulators import Engine
from .tables import Tables

_LATENCY_SAMPLES = {Engine.VERILATOR: 5000, Engine.AMARANTH: 60}
_LATENCY = "{min} min, {median} median, {max} max cycles when idle, without MAC and PHY"
_NO_LATENCY = "no query was answered; check --address and --mac"


@dataclass(frozen=True)
class Link:
    clock_mhz: float = 156.25
    gigabits: float = 10

    @property
    def pace(self) -> Pace:
        return Pace(line=self.gigabits * 1000 / 8 / self.clock_mhz)

    def nanoseconds(self, cycles: float) -> float:
        return cycles * 1000 / self.clock_mhz

    def share(self, run: Run) -> float:
        """How much of the line's time the wire's frames took, from the first to the last."""
        if not run.wire:
            return 0
        return run.wire_bytes * 8 / self.nanoseconds(run.wire_cycles) / self.gigabits


def latencies(
    tables: Tables, settings: Settings, frames: Sequence[bytes], engine: Engine = Engine.AUTO
) -> list[int | None]:
    """Cycles from each frame's last word in to its answer's first word out, sent one at a time."""
    run = simulate(tables, settings, Traffic(frames, one_at_a_time=True), engine)
    ends = [passage.last for passage in run.sent]
    found: list[int | None] = [None] * len(frames)
    for answer in run.wire:
        number = bisect_left(ends, answer.first) - 1
        found[number] = answer.first - ends[number]
    return found


def idle_latency(
    tables: Tables, settings: Settings, run: Run, engine: Engine
) -> dict[str, float] | None:
    """Of the queries that `run` answered: all of them, or a sample spread over their lengths."""
    passed = {passage.frame for passage in run.host}
    frames = [p.frame for p in run.sent if p.frame not in passed and len(p.frame) <= MAX_FRAME]
    most = _LATENCY_SAMPLES[engine]
    if len(frames) > most:
        frames.sort(key=len)
        frames = [frames[(len(frames) - 1) * number // (most - 1)] for number in range(most)]
    cycles = [n for n in latencies(tables, settings, frames, engine) if n is not None]
    if not cycles:
        return None
    return {"min": min(cycles), "median": statistics.median_low(cycles), "max": max(cycles)}


def report(
    tables: Tables, settings: Settings, run: Run, link: Link, engine: Engine
) -> dict[str, Any]:
    counters = run.counters
    answered = sum(counters[kind.name.lower()] for kind in Verdict if not kind >> HOST_BIT)
    seconds = link.nanoseconds(run.wire_cycles) / 1e9
    return {
        "simulator": engine.value,
        "design": asdict(tables.geometry),
        "clock_mhz": link.clock_mhz,
        "cycles": run.cycles,
        "frames": counters["received"],
        "answered": answered,
        "to_host": len(run.host),
        "dropped": sum(counters[name] for name in DROPS),
        "throughput": {
            "answers_per_second": round(answered / seconds) if seconds else 0,
            "gigabits_per_second": round(link.share(run) * link.gigabits, 3),
            "share_of_line_rate": round(link.share(run), 4),
        },
        "latency_cycles": idle_latency(tables, settings, run, engine),
        "stalls": {stage: counters[f"stall_{stage}"] for stage in STAGES},
        "counters": {name: n for name, n in counters.items() if not name.startswith("stall_")},
    }


def describe(report: dict[str, Any]) -> str:
    def counted(names: Sequence[str]) -> str:
        parts = [f"{report['counters'][n]:,} {n}" for n in names if report["counters"][n]]
        return f" ({', '.join(parts)})" if parts else ""

    kinds = [[k.name.lower() for k in Verdict if k >> HOST_BIT == host] for host in (0, 1)]
    rates, latency = report["throughput"], report["latency_cycles"]
    rows = {
        "Simulated": f"{report['cycles']:,} cycles of {report['design']['width']} bits at "
        f"{report['clock_mhz']:g} MHz, in {report['simulator'].title()}",
        "Received": f"{report['frames']:,} frames",
        "Answered": f"{report['answered']:,}{counted(kinds[0])}",
        "To host": f"{report['to_host']:,}{counted(kinds[1])}",
        "Dropped": f"{report['dropped']:,}{counted(DROPS)}",
        "Throughput": f"{rates['answers_per_second']:,} answers/s, "
        f"{rates['gigabits_per_second']:.2f} Gb/s, {rates['share_of_line_rate']:.1%} of line rate",
        "Latency": _LATENCY.format(**latency) if latency else _NO_LATENCY,
        "Stalls": ", ".join(f"{stage} {n:,}" for stage, n in report["stalls"].items()) + " cycles",
    }
    return "\n".join(f"{label:<12}{text}" for label, text in rows.items())
