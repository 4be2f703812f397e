"""The measured model, against a simulated batching server and against a real core."""

import json
import math
import random
from collections import Counter

import pytest
import typer
from typer.testing import CliRunner

from hairpin.monitor.capacity_cli import capacity
from hairpin.monitor.measured import Measurement, Round, quantile, read_measurement
from support.shared import REPO

EXAMPLE = REPO / "docs/examples/capacity.json"


def run(path, words):
    app = typer.Typer(rich_markup_mode=None)
    app.command()(capacity)
    return CliRunner().invoke(app, f"--measured {path} {words}".split(), catch_exceptions=False)


def answer(path, words):
    return json.loads(run(path, f"{words} --json").stdout)


def simulate(rate, paused_share):
    """Microseconds: 12 to wake, 5 for each batch, 4 for each query, and pauses of 1,000."""
    chance, arrivals = random.Random(1), [0.0]
    for _ in range(60_000):
        arrivals.append(arrivals[-1] + chance.expovariate(rate / 1e6))
    period = 1000 / paused_share if paused_share else math.inf
    now, first, times = 0.0, 0, []
    while first < len(arrivals):
        if arrivals[first] > now:
            now = arrivals[first] + 12
        if paused_share:
            now += max(1000 - now % period, 0)
        last = first
        while last < min(first + 64, len(arrivals)) and arrivals[last] <= now:
            last += 1
        now += 5 + 4 * (last - first)
        times += [now - arrival for arrival in arrivals[first:last]]
        first = last
    return sorted(times)


@pytest.mark.parametrize("paused_share", [0, 0.03])
def test_one_load_of_a_batching_server_predicts_the_others(paused_share):
    service_rate = 64e6 / (5 + 4 * 64)
    fitted = Counter(map(round, simulate(service_rate * 0.4, paused_share)))
    measurement = Measurement([Round(service_rate, service_rate * 0.4, [*fitted.items()], 0)], [])
    for load in (0.1, 0.6, 0.8):
        times, predicted = (
            simulate(service_rate * load, paused_share),
            measurement.at(service_rate * load),
        )
        assert sum(weight for _, weight in predicted) == pytest.approx(1)
        for share in (0.5, 0.99):
            assert 0.5 < quantile(predicted, share) * 1e6 / times[int(share * len(times))] < 2


def test_a_real_cores_tail_is_within_a_factor_of_two_at_loads_that_were_not_fitted(save):
    document = json.loads(EXAMPLE.read_text())
    blind = save(json.dumps(document | {"checks": []}))
    checks = [check for check in document["checks"] if check["p99_seconds"]]
    assert len(checks) >= 6
    for check in checks:
        result = answer(blind, f"--rate {check['rate'] * 3} --cores 3 --within 1ms")
        assert 0.5 < result["p99_seconds"] / check["p99_seconds"] < 2


def test_the_manuals_table_is_the_example_measurement():
    measurement, page = read_measurement(EXAMPLE), (REPO / "docs/capacity.md").read_text()
    for check in measurement.checks:
        times = (quantile(measurement.at(check.rate), 0.99), check.p99_seconds or math.inf)
        cell = " / ".join(f"{time * 1e6:,.0f}" for time in times).replace("inf", "lost")
        assert f"| {cell} |" in page


@pytest.mark.parametrize(
    ("words", "caveat"),
    [
        ("--rate 100000 --cores 1", None),
        ("--rate 1000 --cores 1", "outside those that were checked"),
        ("--rate 190000 --cores 1", "not to be relied on. At 204,000 queries a second"),
        ("--rate 100000 --share 0.9999", "too short for a share over 99.9%"),
    ],
)
def test_the_figure_comes_with_how_far_it_holds(words, caveat):
    words += " --within 20ms"
    assert (caveat or "within a factor of two") in run(EXAMPLE, words).stdout.splitlines()[-1]
    assert (answer(EXAMPLE, words)["caveat"] is None) == (caveat is None)


def test_a_miss_at_a_neighbouring_load_is_owned_up_to(save):
    document = json.loads(EXAMPLE.read_text())
    document["checks"][3]["p99_seconds"] = 0.004
    text = run(save(json.dumps(document)), "--rate 100000 --cores 1 --within 1ms").stdout
    assert "not to be relied on" in text
    assert "it was 4 ms, not the predicted 260 us" in text


def test_a_plan_has_the_fewest_cores_and_knows_what_none_can_do():
    cores = answer(EXAMPLE, "--rate 2M --within 200us --share 0.99")["cores"]
    enough, fewer = (
        answer(EXAMPLE, f"--rate 2M --within 200us --cores {count}") for count in (cores, cores - 1)
    )
    assert enough["share_within"] >= 0.99 > fewer["share_within"]
    assert "No number of cores" in run(EXAMPLE, "--rate 2M --within 20us --share 0.99").stderr
    assert "Overloaded" in run(EXAMPLE, "--rate 2M --within 1 --cores 2").stderr


ROUND = {"service_rate": 10, "rate": 4, "microseconds": [[20, 5]], "lost": 0}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 2}, "format 2 is newer"),
        ({"rounds": []}, "is not a measurement"),
        ({"rounds": [ROUND | {"rate": 10}]}, "is not a measurement"),
        ({"rounds": [ROUND | {"microseconds": []}]}, "is not a measurement"),
        ({"rounds": [ROUND | {"lost": -1}]}, "is not a measurement"),
        ({"checks": [{"rate": "fast"}]}, "is not a measurement"),
    ],
)
def test_other_files_are_refused(save, change, cause):
    path = save(json.dumps({"format": 1, "rounds": [ROUND], "checks": []} | change))
    result = run(path, "--rate 1 --within 1 --cores 1")
    assert (result.exit_code, cause in result.stderr) == (1, True)
