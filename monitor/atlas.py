"""Reads RIPE Atlas DNS results: the API's JSON array, or one result a line."""

import base64
import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import dns.exception
import dns.message
import polars as pl

from hairpin.monitor import identity, roots
from hairpin.monitor.errors import MonitorError
from hairpin.monitor.files import parse_json
from hairpin.monitor.inert import printable
from hairpin.monitor.records import ANSWER_RCODES, SCHEMA


class _Row(NamedTuple):
    time: int
    server: str | None
    address: str | None
    rtt_ms: float | None
    site: str | None
    probe: str
    family: str | None
    transport: str | None
    measurement: str
    one_target: bool


@functools.lru_cache(maxsize=1 << 16)
def _read_reply(after_id: bytes) -> tuple[bool, str | None]:
    """Whether a reply is an answer, and from which site. Without their IDs, replies repeat."""
    try:
        reply = dns.message.from_wire(b"\0\0" + after_id, ignore_trailing=True)
    except dns.exception.DNSException:
        return False, None
    return reply.rcode() in ANSWER_RCODES, identity.from_nsid(reply) or identity.from_chaos(reply)


def _read_decoded(result: dict[str, Any]) -> tuple[bool, str | None]:
    """For a measurement made without `abuf`, the probe's own reading of the first records."""
    for answer in result.get("answers") or ():
        if str(answer.get("NAME")).lower().rstrip(".") in ("hostname.bind", "id.server"):
            return True, printable("".join(answer["RDATA"])) or None
    return True, None


def _outcome(result: dict[str, Any] | None) -> tuple[float | None, str | None]:
    if not result or result.get("rt") is None:
        return None, None
    if result.get("abuf"):
        answered, site = _read_reply(base64.b64decode(result["abuf"])[2:])
    else:
        answered, site = _read_decoded(result)
    rtt = float(result["rt"])
    if not 0 <= rtt < math.inf:
        raise ValueError(f"rt is {rtt}")
    return rtt if answered else None, site


@functools.lru_cache(maxsize=1 << 12)
def _target(name: str, address: str) -> tuple[str | None, str | None]:
    """A measurement of an address repeats that as its name."""
    if roots.address_of(name):
        name, address = "", name
    return printable(name) or None, printable(address) or None


def _rows(item: dict[str, Any]) -> Iterator[_Row]:
    if item.get("type", "dns") != "dns":
        raise ValueError(f"its type is {item['type']!r}")
    probe = str(int(item["prb_id"]))
    # A measurement through the probe's resolvers has one result for each of them.
    for part in item.get("resultset") or [item]:
        # `address` and `pf` are from firmware before 4460.
        name = part.get("dst_name") or part.get("name") or ""
        address = part.get("dst_addr") or part.get("address") or ""
        seconds = int(part.get("time") or item["timestamp"])
        if not 0 <= seconds < 1 << 36:
            raise ValueError(f"timestamp is {seconds}")
        family = str(part.get("af") or part.get("pf") or "").removesuffix(".0")
        transport = (part.get("proto") or "").lower()
        if family not in ("", "4", "6") or transport not in ("", "udp", "tcp"):
            raise ValueError(f"af is {family!r} and proto is {transport!r}")
        yield _Row(
            seconds * 1_000_000,
            *_target(str(name), str(address)),
            *_outcome(part.get("result")),
            probe,
            family or None,
            transport or None,
            str(item.get("msm_id")),
            part is item and item.get("msm_id") is not None,
        )


def read_atlas(text: str, path: Path, server: str | None) -> tuple[pl.DataFrame, list[str]]:
    """The file's results in SCHEMA, and notes on what was left out."""
    rows: list[_Row] = []
    for number, item in enumerate(parse_json(text, path), 1):
        try:
            rows.extend(_rows(item))
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
            raise MonitorError(
                f"{path}: item {number} is not a RIPE Atlas DNS result: {cause}"
            ) from None
    types = dict.fromkeys(_Row._fields, pl.String) | {
        "time": pl.Int64,
        "rtt_ms": pl.Float64,
        "one_target": pl.Boolean,
    }

    def sole(column: str, among: str) -> pl.Expr:
        others = pl.col(column).drop_nulls()
        return pl.when(others.n_unique() == 1).then(others.first()).over(among)

    # Only some results of a measurement carry the target's name, and a query that was never
    # sent may lack its address and family too. Its neighbours have them.
    target = pl.coalesce(
        "server",
        pl.when("one_target").then(sole("server", "measurement")),
        pl.when(pl.col("address").is_not_null()).then(sole("server", "address")),
        "address",
        sole("server", "measurement"),
        sole("address", "measurement"),
    )
    frame = pl.DataFrame(rows, types, orient="row").with_columns(
        server=target if server is None else pl.lit(server),
        family=pl.coalesce("family", sole("family", "measurement")),
        placed=pl.lit(False),
    )
    frame = frame.select(
        (pl.col(name) if name in frame.columns else pl.lit(None)).cast(kind).alias(name)
        for name, kind in SCHEMA.items()
    )
    unnamed = frame["server"].null_count()
    notes = [f"{path}: results that name no server were left out: {unnamed:,}"] if unnamed else []
    return frame.drop_nulls("server"), notes
