"""`hairpin top`."""

import os
import select
import sys
import termios
import time
import tty
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Annotated

import typer
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from hairpin.control.client import Client, ServerError, Stats, Status
from hairpin.control.counts import is_pass

from .remote import StateDir, duration, exit_on_failure
from .status import trouble

_BLOCKS = " ▁▂▃▄▅▆▇█"
_LIST_ROWS = 6
_FIXED_ROWS = 11 + _LIST_ROWS


def _rates(now: Mapping[str, int], before: Mapping[str, int], seconds: float) -> dict[str, float]:
    return {name: (count - before.get(name, 0)) / seconds for name, count in now.items()}


def _all_tiers(by_tier: Mapping[str, Mapping[str, int]]) -> Counter[str]:
    """Passes are left out, since the query is counted again where it ends."""
    total: Counter[str] = sum(map(Counter, by_tier.values()), Counter())
    return Counter({name: count for name, count in total.items() if not is_pass(name)})


def _table(*headings: str) -> Table:
    table = Table(box=None, pad_edge=False, header_style="bold cyan")
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index else "left", no_wrap=True)
    return table


def _tiers(now: Stats, before: Stats, seconds: float) -> Table:
    table = _table("TIER", "answers/s", "share", "passed on/s", "over limit/s", "answered")
    answered = _rates(now["answered"], before["answered"], seconds)
    limited = _rates(now["over_limit"], before["over_limit"], seconds)
    for tier, rate in answered.items():
        outcomes = _rates(now["outcomes"][tier], before["outcomes"][tier], seconds)
        outcomes.pop("pass_other_traffic", None)
        passed = sum(each for name, each in outcomes.items() if is_pass(name))
        share = f"{rate / sum(answered.values()):.1%}" if rate else "-"
        figures = (f"{figure:,.0f}" for figure in (passed, limited[tier], now["answered"][tier]))
        table.add_row(tier, f"{rate:,.0f}", share, *figures)
    return table


def _busiest(heading: str, now: Counter[str], before: Counter[str], seconds: float) -> Table:
    rates = _rates(now, before, seconds)
    names = sorted(rates, key=lambda name: (rates[name], now[name]), reverse=True)[:_LIST_ROWS]
    table = _table(heading, "/s")
    for name in names:
        table.add_row(name, f"{rates[name]:,.0f}")
    for _ in range(_LIST_ROWS - len(names)):
        table.add_row()
    return table


def _zones(status: Status, rows: int) -> Table:
    table = _table(f"ZONE ({len(status['zones']):,})", "serial", "age")
    table.add_column("")
    for zone in sorted(status["zones"], key=trouble)[: max(rows, 1)]:
        table.add_row(
            Text(zone["origin"]),
            "-" if zone["serial"] is None else str(zone["serial"]),
            "-" if zone["loaded_at"] is None else duration(time.time() - zone["loaded_at"]),
            Text(zone["error"] or "", "red", no_wrap=True, overflow="ellipsis"),
        )
    return table


def _history(rates: Sequence[float], width: int) -> Text:
    shown = list(rates)[-max(width - 22, 1) :]
    peak = max(shown, default=0)
    bars = "".join(_BLOCKS[max(round(8 * rate / peak), 1) if rate else 0] for rate in shown)
    return Text.assemble(f"peak {peak:>12,.0f}/s  ", (bars, "green"))


def _screen(
    status: Status, now: Stats, before: Stats, history: Sequence[float], console: Console
) -> RenderableType:
    seconds = now["uptime"] - before["uptime"]
    modes = ", ".join(f"{each['name']} {each['mode']}" for each in status["interfaces"])
    facts = modes or "userspace", f"up {duration(now['uptime'])}"
    title = "  ".join((*facts, f"{now['sockets']['tcp_open']:,} TCP open", "q quits"))
    lists = Table.grid(padding=(0, 4))
    lists.add_row(
        _busiest("OUTCOME", _all_tiers(now["outcomes"]), _all_tiers(before["outcomes"]), seconds),
        _busiest("RCODE", _all_tiers(now["rcodes"]), _all_tiers(before["rcodes"]), seconds),
        _busiest("TYPE", _all_tiers(now["types"]), _all_tiers(before["types"]), seconds),
    )
    return Group(
        Text.assemble(("hairpin  ", "bold"), title, no_wrap=True),
        _history(history, console.width),
        "",
        _tiers(now, before, seconds),
        "",
        lists,
        "",
        _zones(status, console.height - _FIXED_ROWS),
    )


@contextmanager
def _single_keys() -> Iterator[None]:
    saved = termios.tcgetattr(sys.stdin)
    try:
        tty.setcbreak(sys.stdin)
        yield
    finally:
        termios.tcsetattr(sys.stdin, termios.TCSAFLUSH, saved)


def _quit_within(seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while select.select([sys.stdin], [], [], max(deadline - time.monotonic(), 0))[0]:
        if os.read(sys.stdin.fileno(), 1) in (b"", b"q", b"Q"):
            return True
    return False


def top(
    interval: Annotated[
        float, typer.Option(min=0.1, max=3600, metavar="SECONDS", help="Time between updates.")
    ] = 1.0,
    state_dir: StateDir = None,
) -> None:
    """Watch the rates of every tier, live. q or Ctrl-C quits."""
    client, console = Client(state_dir), Console()
    with exit_on_failure():
        started_at, before = client.status()["started_at"], client.stats()
        if not (sys.stdin.isatty() and sys.stdout.isatty()):
            raise ServerError("top needs a terminal; in a script use `hairpin stats --json`")
    history: deque[float] = deque(maxlen=500)
    pause = min(interval, 0.2)
    with (
        suppress(KeyboardInterrupt),
        _single_keys(),
        Live(console=console, screen=True, auto_refresh=False) as live,
    ):
        while not _quit_within(pause):
            pause = interval
            try:
                status, now = client.status(), client.stats()
            except ServerError as error:
                live.update(Text(f"{error}\nwaiting for it; q quits"), refresh=True)
                continue
            # After a restart the counters begin again, so there is nothing to compare with.
            if status["started_at"] == started_at:
                seconds = now["uptime"] - before["uptime"]
                history.append(sum(_rates(now["answered"], before["answered"], seconds).values()))
                live.update(_screen(status, now, before, history, console), refresh=True)
            started_at, before = status["started_at"], now
