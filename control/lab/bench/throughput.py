"""Run one workload through the closed loop against several servers, taking turns."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from statistics import median

import dns.rcode

from .agreement import compare
from .generator import SAMPLED_SPAN, Generator, Run
from .options import Options
from .peers import PEERS
from .report import Row
from .servers import Server, installed, start_all
from .workloads import Workload

_REFERENCES = ("nsd", "knot", "bind", "gdnsd")
_TIER_SHARE = 0.99


@dataclass
class Lane:
    """What one server has done so far."""

    server: Server
    pace: float = 0.0  # its latest rate, which sets the next budget
    runs: list[Run] = field(default_factory=list)
    samples: dict[int, bytes] = field(default_factory=dict)
    answered: dict[str, int] = field(default_factory=dict)  # by tier, during the runs


def take_turns(generator: Generator, servers: Sequence[Server], options: Options) -> list[Lane]:
    """One run each in every round, so that a machine that drifts treats them all alike."""

    def run(lane: Lane, budget: float) -> Run:
        result = generator.run(lane.server.lab, max(round(budget), SAMPLED_SPAN))
        lane.pace = result.rate
        return result

    lanes = [Lane(server) for server in servers]
    for lane in lanes:
        generator.attach(lane.server.lab)
        lane.server.pin(options.cpu)
        generator.rewind()
        run(lane, 0)
        run(lane, lane.pace * min(options.duration, 0.1))
        lane.samples = generator.samples()
    before = [lane.server.answered() for lane in lanes]
    options.say(f"  measuring on CPU {options.cpu}")
    for _ in range(options.runs):
        for lane in lanes:
            lane.runs.append(run(lane, lane.pace * options.duration))
    for lane, old in zip(lanes, before, strict=True):
        lane.answered = {tier: n - old[tier] for tier, n in lane.server.answered().items()}
    return lanes


def _right(run: Run, rcodes: Sequence[int]) -> int:
    return max(sum(run.rcodes[rcode] for rcode in rcodes) - run.truncated, 0)


def summarize(lane: Lane, rcodes: Sequence[int], reference: Lane | None) -> Row:
    """Only whole replies with an expected rcode count toward the rate."""
    runs, variant = lane.runs, lane.server.variant
    if lane.server.name == "limit":
        rcodes, reference = range(16), None
    rates = [run.rate * _right(run, rcodes) / max(run.replies, 1) for run in runs]
    replies = sum(run.replies for run in runs)
    totals = map(sum, zip(*(run.rcodes for run in runs), strict=True))
    problems: list[str] = []
    row: Row = {
        "server": lane.server.name,
        "rate": round(median(rates)),
        "runs": [round(rate) for rate in rates],
        "replies": replies,
        "lost": sum(run.lost for run in runs),
        "truncated": sum(run.truncated for run in runs),
        "rcodes": {dns.rcode.Rcode.to_text(code): n for code, n in enumerate(totals) if n},
        "mean_bytes": round(sum(run.bytes for run in runs) / max(replies, 1), 1),
        "problems": problems,
    }
    if not all(run.rate for run in runs):
        problems.append("it stopped replying")
    if wrong := replies - sum(_right(run, rcodes) for run in runs):
        problems.append(f"{wrong:,} of {replies:,} replies were truncated or had the wrong rcode")
    if variant:
        row["answered"] = lane.answered
        if (share := lane.answered[variant.tier] / max(replies, 1)) < _TIER_SHARE:
            problems.append(f"the {variant.tier} tier gave only {share:.1%} of the replies")
    if reference:
        pair = (PEERS.get(each.server.name) for each in (lane, reference))
        aliases = all(peer.follows_aliases for peer in pair if peer)
        agreement = compare(lane.samples, reference.samples, aliases)
        row["sample"] = {
            "compared_with": reference.server.name,
            "compared": agreement.compared,
            "different": len(agreement.differences),
            "size_ratio": round(agreement.size_ratio, 4),
        }
        if reference.samples and not agreement.compared:
            problems.append("no sampled query got a reply with its ID")
        if agreement.differences:
            problems.append(
                f"{len(agreement.differences)} of {agreement.compared} sampled replies differ from "
                f"{reference.server.name}'s, such as {agreement.differences[0]}"
            )
    return row


def add_ratios(rows: Sequence[Row]) -> None:
    """A server with a problem is given no ratios, but a peer with one still has to be beaten."""
    rates = {row["server"]: row["rate"] for row in rows if row.get("rate")}
    fastest = max((rates[name] for name in PEERS if name in rates), default=None)
    for row in rows:
        if row["problems"] or not row.get("rate"):
            continue
        if fastest:
            row["times_fastest_peer"] = round(row["rate"] / fastest, 3)
        if limit := rates.get("limit"):
            row["share_of_limit"] = round(row["rate"] / limit, 4)
            row["nanoseconds"] = round(1e9 / row["rate"] - 1e9 / limit, 1)


def measure(workload: Workload, options: Options) -> list[Row]:
    names = installed(options.servers or workload.servers)
    names = [n for n in names if not (workload.signed and n in PEERS and not PEERS[n].dnssec)]
    with ExitStack() as stack:
        generator = stack.enter_context(Generator(workload.traffic))
        ready, failed = start_all(stack, names, workload.zones)
        rows = {row["server"]: row for row in failed}
        # The limit runs straight before Hairpin, since their difference is the finest figure.
        ready.sort(key=lambda server: server.name != "limit")
        lanes = {lane.server.name: lane for lane in take_turns(generator, ready, options)}
        for name, lane in lanes.items():
            others = (lanes[peer] for peer in _REFERENCES if peer in lanes and peer != name)
            rows[name] = summarize(lane, workload.rcodes, next(others, None))
            if lane.server.variant and lane.server.variant.traced:
                rows[name]["traced"] = lane.server.traced()
    ordered = [rows[name] for name in names]
    add_ratios(ordered)
    return ordered
