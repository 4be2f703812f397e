"""Says what each episode was: a site lost or gained, an outage, or a longer path."""

import math
import statistics
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum

import polars as pl

from hairpin.monitor.catchment import NO_ANSWER, UNIDENTIFIED, SiteShare
from hairpin.monitor.config import Config
from hairpin.monitor.episodes import find_episodes, moment_of
from hairpin.monitor.moves import Move, Stretch
from hairpin.monitor.networks import Network, networks, where
from hairpin.monitor.wording import counted, join, milliseconds, minute, percent

# A site is lost or gained if it keeps, or had, under this part of its share.
_REMNANT = 0.1
_ROUNDS_COMPARED = 5


class Kind(StrEnum):
    SITE_LOST = "site_lost"
    SITE_GAINED = "site_gained"
    MOVED = "moved"
    OUTAGE = "outage"
    RECOVERY = "recovery"
    SLOWER = "slower"
    FASTER = "faster"


@dataclass(frozen=True)
class Change:
    time: datetime
    kind: Kind
    servers: list[str]
    site_lost: str | None
    site_gained: str | None
    from_sites: list[str]
    to_sites: list[str]
    identifiers: dict[str, list[str]]
    networks: list[Network]
    clients: int
    answered_before: float
    answered_after: float
    rtt_before_ms: float | None
    rtt_after_ms: float | None
    latency_cost_ms: float | None
    harmful: bool
    ongoing: bool
    headline: str
    detail: str

    @property
    def message(self) -> str:
        return f"{minute(self.time)} UTC: {self.headline}. {self.detail}"

    @property
    def unmended(self) -> bool:
        return self.harmful and self.ongoing


def _ranked(names: Iterable[str]) -> list[str]:
    return [name for name, _ in Counter(sorted(names)).most_common()]


def _mean_rtt(stretches: Iterable[Stretch]) -> float | None:
    times = [stretch.rtt_ms for stretch in stretches if stretch.rtt_ms is not None]
    return round(statistics.fmean(times), 3) if times else None


def _headline(
    kind: Kind, subject: str, sources: list[str], targets: list[str], *, again: bool
) -> str:
    left, reached = (
        join([_site_name(name) for name in names if name != NO_ANSWER] or [""], "sites")
        for names in (sources, targets)
    )
    match kind:
        case Kind.SITE_LOST if targets[0] == NO_ANSWER:
            return f"{subject} was lost, and its clients went unanswered"
        case Kind.SITE_LOST:
            return f"{subject} was lost, and its clients went to {reached}"
        case Kind.SITE_GAINED:
            verb = "came back" if again else "was gained"
            whom = f"from {left}" if left else "that had no answer"
            return f"{subject} {verb}, and took clients {whom}"
        case Kind.MOVED:
            return f"clients moved from {left} to {reached}"
        case Kind.OUTAGE:
            return f"queries to {left} began to go unanswered"
        case Kind.RECOVERY:
            return f"answers from {reached} resumed"
        case Kind.SLOWER | Kind.FASTER:
            return f"answers from {reached} became {kind}"


def _site_name(label: str) -> str:
    return "a site with no name" if label == UNIDENTIFIED else label


@dataclass(frozen=True)
class _Describer:
    by_time: pl.DataFrame
    step: float
    latency_ms: float
    first_seen: dict[tuple[str, str], float]
    sites: list[SiteShare]

    def _shares(self, servers: list[str], start: float, end: float) -> Counter[str]:
        seconds = self.by_time["second"]
        low, high = seconds.search_sorted(start, "left"), seconds.search_sorted(end, "right")
        window = self.by_time.slice(low, max(high - low, 0))
        return Counter(window.filter(pl.col("server").is_in(servers))["label"])

    def _lost_and_gained(
        self, moves: list[Move], servers: list[str], source: str, target: str
    ) -> tuple[str | None, str | None]:
        """By all clients' records: a site that others still reach has not been lost."""
        reach = self.step * _ROUNDS_COMPARED
        old = statistics.median_low(move.earliest for move in moves)
        new = statistics.median_high(move.latest for move in moves)
        start = statistics.median_low(move.before.first for move in moves)
        end = statistics.median_high(move.after.last for move in moves)
        before = self._shares(servers, max(start, old - reach), old)
        after = self._shares(servers, new, min(end, new + reach))

        def vanishes(site: str, had: Counter[str], has: Counter[str]) -> str | None:
            gone = has[site] * had.total() < had[site] * has.total() * _REMNANT
            return site if gone and site not in (NO_ANSWER, UNIDENTIFIED) else None

        return vanishes(source, before, after), vanishes(target, after, before)

    def _identifiers(self, servers: list[str], labels: set[str]) -> dict[str, list[str]]:
        found: dict[str, set[str]] = {label: set() for label in sorted(labels)}
        for site in self.sites:
            if site.server in servers and site.site in found:
                found[site.site].update(site.identifiers)
        return {label: sorted(names) for label, names in found.items()}

    def change(self, moves: list[Move]) -> Change:
        servers, moment = sorted({move.server for move in moves}), moment_of(moves)
        sources = _ranked(move.source for move in moves)
        targets = _ranked(move.target for move in moves)
        lost, gained = self._lost_and_gained(moves, servers, sources[0], targets[0])
        served = [move for move in moves if NO_ANSWER not in (move.source, move.target)]
        before = _mean_rtt(move.before for move in served or moves)
        after = _mean_rtt(move.after for move in served or moves)
        cost = round(after - before, 3) if served and before and after else None
        answered = [
            round(statistics.fmean(stretch.answered for stretch in stretches), 6)
            for stretches in zip(*((move.before, move.after) for move in moves), strict=True)
        ]
        again = any(
            self.first_seen.get((s, targets[0]), math.inf) < moment - self.step for s in servers
        )

        if moves[0].source == moves[0].target:
            kind, lost, gained = Kind.SLOWER if (cost or 0) > 0 else Kind.FASTER, None, None
        elif lost and not (gained and (cost or 0) < 0):
            kind = Kind.SITE_LOST
        elif gained and (cost or 0) <= self.latency_ms:
            kind = Kind.SITE_GAINED
        elif NO_ANSWER in (sources[0], targets[0]):
            kind = Kind.OUTAGE if targets[0] == NO_ANSWER else Kind.RECOVERY
        else:
            kind = Kind.MOVED

        clients = {move.client for move in moves}
        tally = [(isp, region, 1) for isp, region, _ in clients]
        identifiers = self._identifiers(servers, {*sources, *targets} - {NO_ANSWER})
        subject = (lost if kind is Kind.SITE_LOST else gained) or ""
        if (own := identifiers.get(subject)) and own != [subject]:
            subject += f" ({join(own, 'machines')})"
        headline = f"{join(servers, 'servers')}: "
        headline += _headline(kind, subject, sources, targets, again=again)
        effects = []
        if len(served) < len(moves):
            effects.append(f"the share answered went from {' to '.join(map(percent, answered))}")
        if cost is not None:
            effects.append(
                f"the round trip went from {milliseconds(before)} to {milliseconds(after)}"
            )
            headline += f" ({'+' if cost >= 0 else '-'}{milliseconds(abs(cost))})"
        detail = f"For {counted(len(clients), 'client')} {where(tally)}"
        lasts_until = statistics.median_high(move.after.last for move in moves)
        return Change(
            time=datetime.fromtimestamp(moment, UTC),
            kind=kind,
            servers=servers,
            site_lost=lost,
            site_gained=gained,
            from_sites=sources,
            to_sites=targets,
            identifiers=identifiers,
            networks=networks(tally),
            clients=len(clients),
            answered_before=answered[0],
            answered_after=answered[1],
            rtt_before_ms=before,
            rtt_after_ms=after,
            latency_cost_ms=cost,
            harmful=kind in (Kind.OUTAGE, Kind.SITE_LOST) or (cost or 0) > self.latency_ms,
            ongoing=lasts_until >= self.by_time["second"][-1] - 2 * self.step,
            headline=headline,
            detail=f"{detail}, {', and '.join(effects)}" if effects else detail,
        )


def find_changes(
    frame: pl.DataFrame, sites: list[SiteShare], step: float, config: Config
) -> list[Change]:
    """In order of time. `frame` is from `moves.streams`, and `step` is its cadence."""
    episodes = find_episodes(frame, step, config)
    if not episodes:
        return []
    seen = frame.group_by("server", "label").agg(pl.col("second").min())
    describer = _Describer(
        frame.select("second", "server", "label").sort("second"),
        step,
        config.evidence.latency_ms,
        {(server, label): second for server, label, second in seen.iter_rows()},
        sites,
    )
    changes = map(describer.change, episodes)
    return sorted(changes, key=lambda change: (change.time, change.headline))
