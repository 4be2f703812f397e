"""`hairpin capacity`."""

import json
import math
from dataclasses import fields
from pathlib import Path
from typing import Annotated

import typer

from hairpin.monitor import options
from hairpin.monitor.bench_rate import MAX_RATE, MIN_RATE, read_rate
from hairpin.monitor.errors import exit_on_error
from hairpin.monitor.inert import printable
from hairpin.monitor.measured import FINEST_SHARE, MeasuredModel, quantile, read_measurement
from hairpin.monitor.queueing import MAX_CORES, Model, Queues, cores_text, plan

FORMAT = 1


def _number(text: str, suffixes: dict[str, float]) -> float:
    plain = options.plain_number(text)
    digits, scale = (plain[:-1], suffixes[plain[-1]]) if plain[-1:] in suffixes else (plain, 1)
    try:
        return float(digits) * scale
    except ValueError:
        return math.nan


def _rate(text: str) -> float:
    if not MIN_RATE <= (rate := _number(text, {"k": 1e3, "K": 1e3, "M": 1e6})) <= MAX_RATE:
        raise typer.BadParameter(f"{text!r} is not a rate above zero, such as 250000, 250k or 2.5M")
    return rate


def _share(text: str) -> float:
    if not 0 < (share := _number(text, {"%": 0.01})) < 1:
        raise typer.BadParameter(f"{text!r} is not a share above 0 and below 1, such as 0.99")
    return share


def _duration(seconds: float, digits: int = 4) -> str:
    if seconds == math.inf:
        return "unbounded"
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "us")
    return f"{float(f'{seconds * scale:.{digits}g}'):g} {unit}"


def _percent(share: float, model: Model) -> str:
    finest, digits = (FINEST_SHARE, 3) if isinstance(model, MeasuredModel) else (0.999999, 6)
    return f"over {finest * 100:.6g}%" if share > finest else f"{share * 100:.{digits}g}%"


def _caveat(model: Model, share: float | None) -> str | None:
    """Why the tail may be more than a factor of two out."""
    if not isinstance(model, MeasuredModel):
        return "a best case, without wake-ups, batching or pauses; see --measured"
    measurement = model.measurement
    checks = measurement.checks_around(model.rate / model.cores)
    if not checks:
        return "not to be relied on, since this load is outside those that were checked"
    for check in checks:
        if not measurement.confirms(check):
            predicted = _duration(quantile(measurement.at(check.rate), 0.99), 2)
            outcome = "over 1% were lost"
            if check.p99_seconds is not None:
                outcome = f"it was {_duration(check.p99_seconds, 2)}, not the predicted {predicted}"
            return f"not to be relied on. At {check.rate:,.0f} queries a second a core, {outcome}"
    if share is not None and share > FINEST_SHARE:
        return f"checked, but the measurement is too short for a share over {FINEST_SHARE:.1%}"
    return None


def _describe(model: Model, within: float, share: float | None) -> list[str]:
    achieved = _percent(model.share_within(within), model)
    if share is None:
        headline = f"{achieved} of queries are answered within {_duration(within)}."
    else:
        headline = (
            f"{cores_text(model.cores)} needed: {achieved} of queries are then answered "
            f"within {_duration(within)}."
        )
    queues = "one queue for each core" if model.queues is Queues.PER_CORE else "one shared queue"
    mean = model.mean_seconds
    outcome = f"the mean response takes {_duration(mean)}" if mean < math.inf else "some are lost"
    trust = _caveat(model, share) or "within a factor of two at the nearest loads checked"
    return [
        headline,
        f"{model.rate:,.10g} queries a second on {cores_text(model.cores)} of "
        f"{model.service_rate:,.10g} each, with {queues}.",
        f"Cores are {model.utilization:.1%} busy, {model.wait_probability:.1%} of queries wait, "
        f"and {outcome}.",
        f"The 99th percentile is {_duration(model.seconds_for(0.99), 2)}: {trust}.",
    ]


def capacity(
    rate: Annotated[
        float, typer.Option(parser=_rate, metavar="QPS", help="Queries arriving each second.")
    ],
    within: Annotated[
        float,
        typer.Option(
            parser=options.seconds, metavar="SECONDS", help="The time allowed: 0.001, or 1ms."
        ),
    ],
    service_rate: Annotated[
        float | None,
        typer.Option(parser=_rate, metavar="QPS_PER_CORE", help="What one busy core answers."),
    ] = None,
    cores: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_CORES, metavar="N", help="Give the share answered in time."),
    ] = None,
    share: Annotated[
        float | None,
        typer.Option("--share", parser=_share, metavar="SHARE", help="Give the cores needed."),
    ] = None,
    queues: Annotated[
        Queues | None,
        typer.Option(help="One for all cores (the default), or one each, as a network card has."),
    ] = None,
    measured: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Predict from a core's measured response times."),
    ] = None,
    bench: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Take the service rate from `hairpin bench --json`."),
    ] = None,
    server: Annotated[
        str | None, typer.Option(metavar="NAME", help="With --bench; hairpin if absent.")
    ] = None,
    workload: Annotated[
        str | None, typer.Option(metavar="NAME", help="With --bench; the slowest if absent.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Predict the share of queries answered in time, or the cores that a share needs."""
    if cores is not None and share is not None:
        raise typer.BadParameter("give --cores or --share, not both")
    if bench is not None and service_rate is not None:
        raise typer.BadParameter("give --service-rate or --bench, not both")
    if measured is not None and (bench is not None or service_rate is not None):
        raise typer.BadParameter("--measured has its own service rate; give no other")
    if measured is not None and queues is Queues.SHARED:
        raise typer.BadParameter("--measured is for one queue on each core, not a shared one")
    if bench is None and (server or workload):
        raise typer.BadParameter("--server and --workload choose a rate from --bench FILE")

    with exit_on_error():
        source = []
        if bench is not None:
            server = server or "hairpin"
            workload, service_rate = read_rate(bench, server, workload)
            source = [printable(f"The service rate is that of {server} on {workload} in {bench}.")]
        model: Model
        if measured is not None:
            core = read_measurement(measured)
            model = MeasuredModel(
                rate, core.service_rate, cores or 1, Queues.PER_CORE, measurement=core
            )
        elif service_rate is not None:
            model = Model(rate, service_rate, cores or 1, queues or Queues.SHARED)
        else:
            raise typer.BadParameter(
                "give --service-rate QPS_PER_CORE or --bench FILE, or --measured FILE"
            )
        if share is not None:
            model = plan(model, within, share)
        elif cores is None:
            raise typer.BadParameter("give --cores N for the share, or --share 0.99 for the cores")
        times = {"mean_seconds": model.mean_seconds, "p99_seconds": model.seconds_for(0.99)}
        result = {
            "format": FORMAT,
            **{field.name: getattr(model, field.name) for field in fields(Model)},
            "within": within,
            "share_within": model.share_within(within),
            "utilization": model.utilization,
            "wait_probability": model.wait_probability,
            **{key: time if time < math.inf else None for key, time in times.items()},
            "caveat": _caveat(model, share),
        }
    lines = _describe(model, within, share) + source
    print(json.dumps(result, indent=2) if as_json else "\n".join(lines))
