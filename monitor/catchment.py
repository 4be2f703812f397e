"""Which sites the clients reach, and which clients are sent far."""

from dataclasses import dataclass, fields

import polars as pl

from hairpin.monitor.geography import distance_km

NO_ANSWER, UNIDENTIFIED = "no answer", "unidentified"

_CLIENT = ["server", "probe", "isp", "region"]
_POSITION = ["server", "latitude", "longitude"]


@dataclass(frozen=True)
class SiteShare:
    server: str
    site: str
    country: str | None
    identifiers: list[str]
    records: int
    share: float
    median_rtt_ms: float | None


@dataclass(frozen=True)
class FarClient:
    server: str
    probe: str | None
    isp: str
    region: str
    site: str
    site_country: str
    records: int
    share: float
    median_rtt_ms: float | None
    distance_km: float | None
    nearest_km: float | None


def _median() -> pl.Expr:
    return pl.col("rtt_ms").median().round(6).alias("median_rtt_ms")


def site_label() -> pl.Expr:
    """The machines of one city count as one site."""
    nameless = pl.when(pl.col("rtt_ms").is_null()).then(pl.lit(NO_ANSWER))
    return pl.coalesce("place", "site", nameless, pl.lit(UNIDENTIFIED))


def site_shares(records: pl.DataFrame) -> list[SiteShare]:
    """Each server's records by site."""
    frame = (
        records.group_by("server", site_label().alias("label"), country="site_country")
        .agg(_median(), identifiers=pl.col("site").drop_nulls().unique().sort(), records=pl.len())
        .rename({"label": "site"})
        .with_columns(share=pl.col("records") / pl.col("records").sum().over("server"))
        .sort("server", "records", "site", "country", descending=[False, True, False, False])
    )
    return [SiteShare(**row) for row in frame.iter_rows(named=True)]


def far_clients(
    records: pl.DataFrame, sites: pl.DataFrame, country: str, far_km: float
) -> list[FarClient]:
    """Clients sent abroad past a mirror, or `far_km` beyond their nearest site. Slowest first."""
    nearest = (
        records.lazy()
        .select(_POSITION)
        .drop_nulls()
        .unique()
        .join(sites.lazy().drop_nulls(), on="server")
        .group_by(_POSITION)
        .agg(nearest_km=distance_km("place").min().round())
    )
    abroad = pl.col("mirrored") & (pl.col("site_country") != country)
    detour = pl.col("distance_km") - pl.col("nearest_km") > far_km
    frame = (
        records.lazy()
        .group_by(*_CLIENT, "site", "site_country")
        .agg(
            _median(),
            pl.col("mirrored", "latitude", "longitude", "place_latitude", "place_longitude").max(),
            records=pl.len(),
        )
        .with_columns(
            pl.col("site").fill_null(UNIDENTIFIED),
            share=pl.col("records") / pl.col("records").sum().over(_CLIENT),
            distance_km=distance_km("place").round(),
        )
        .join(nearest, on=_POSITION, how="left")
        .filter(abroad | detour)
        .select(field.name for field in fields(FarClient))
        .sort("median_rtt_ms", *_CLIENT, "site", descending=[True, *[False] * 5], nulls_last=True)
        .collect()
    )
    return [FarClient(**row) for row in frame.iter_rows(named=True)]
