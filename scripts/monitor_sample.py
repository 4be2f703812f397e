"""Print two days of made-up records, with known events: python scripts/monitor_sample.py > FILE

The picture in docs/monitor.md is the report on them.
"""

import csv
import itertools
import random
import sys
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from hairpin.monitor.record_format import CORE_COLUMNS

START = datetime(2026, 3, 1, tzinfo=UTC)
ROUND, ROUNDS = timedelta(minutes=10), 288
ISPS = ("Alpha", "Beta", "Gamma", "Delta")
HOMES = {"Utrecht": "ams1", "Friesland": "ams1", "Zeeland": "rtm1", "Limburg": "rtm1"}
SITES = {"ams1": ("NL", 6), "rtm1": ("NL", 9), "lhr1": ("GB", 34), "lax1": ("US", 158)}


def site_at(hour: float, server: str, isp: str, region: str) -> str | None:
    if isp == "Gamma" and 14 <= hour < 15.5:
        return None
    if server == "ns2.example.org":
        return "lax1" if isp == "Beta" and hour >= 37 else "ams1"
    if HOMES[region] == "ams1" and 30 <= hour < 34:
        return "lhr1"
    return HOMES[region]


def rows() -> Iterator[tuple[object, ...]]:
    chance = random.Random(1)
    clients = list(itertools.product(ISPS, HOMES))
    for turn, (number, (isp, region)) in itertools.product(range(ROUNDS), enumerate(clients)):
        time = START + turn * ROUND + timedelta(seconds=3 * number)
        for server in ("ns1.example.org", "ns2.example.org"):
            site = site_at((time - START) / timedelta(hours=1), server, isp, region)
            answer = ("", "", "")
            if site and chance.random() > 0.004:
                country, rtt = SITES[site]
                answer = (f"{rtt + number % 5 + chance.expovariate(0.5):.3f}", site, country)
            yield time.isoformat(), server, *answer, f"probe{number}", "NL", region, isp


if __name__ == "__main__":
    csv.writer(sys.stdout, lineterminator="\n").writerows([CORE_COLUMNS, *rows()])
