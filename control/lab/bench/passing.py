"""What Hairpin's programs cost the traffic that is not for them.

A reflector on tc ingress returns UDP sent to another port. It runs in two labs, behind Hairpin
and alone, and the cost is the difference in time per packet.
"""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from statistics import median

from hairpin.control.lab.network import find_program

from . import workloads
from .generator import Generator
from .options import Options
from .report import Row
from .servers import REFLECTOR, Server
from .throughput import take_turns

_OTHER_PORT = 4433
_LAST_PRIORITY = "65535"


def _reflect_last(server: Server) -> None:
    end, tc = server.lab.server, find_program("tc") or "tc"
    if "clsact" not in end.run(tc, "qdisc", "show", "dev", end.interface):
        end.run(tc, "qdisc", "add", "dev", end.interface, "clsact")
    place = ("dev", end.interface, "ingress", "prio", _LAST_PRIORITY)
    end.run(tc, "filter", "add", *place, "bpf", "direct-action", "obj", REFLECTOR, "sec", "tc")


def measure(folder: Path, options: Options) -> list[Row]:
    workload = workloads.hits(folder, options)
    with ExitStack() as stack:
        names = ("nothing", "hairpin", "hairpin-tc")
        servers = [stack.enter_context(Server(name, workload.zones)) for name in names]
        generator = stack.enter_context(Generator(replace(workload.traffic, port=_OTHER_PORT)))
        for server in servers:
            server.wait()
            _reflect_last(server)
        # The difference is small beside the machine's drift, so it is taken round by round.
        lanes = take_turns(generator, servers, replace(options, runs=options.runs * 3))
    rows = []
    for lane in lanes:
        row: Row = {"server": lane.server.name, "problems": []}
        if any(lane.answered.values()):
            row["problems"].append("it answered traffic for another port")
        elif not all(run.rate for run in (*lane.runs, *lanes[0].runs)):
            row["problems"].append("the traffic did not come back")
        else:
            pairs = zip(lane.runs, lanes[0].runs, strict=True)
            row["rate"] = round(median(run.rate for run in lane.runs))
            row["nanoseconds"] = round(median(1e9 / a.rate - 1e9 / b.rate for a, b in pairs), 1)
        rows.append(row)
    return rows
