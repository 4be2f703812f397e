"""The queueing model, against exact arithmetic, the paper's formulas and a simulation."""

import heapq
import json
import math
import random
import shlex
from fractions import Fraction

import pytest
import typer
from typer.testing import CliRunner

from hairpin.monitor.capacity_cli import capacity
from hairpin.monitor.queueing import Model, Queues, erlang_c, plan

BENCH = {
    "format": 1,
    "workloads": [
        {
            "name": "hits",
            "results": [{"server": "hairpin", "rate": 2e6}, {"server": "nsd", "rate": 1e5}],
        },
        {"name": "signed", "results": [{"server": "hairpin", "rate": 1e6}, {"server": "gdnsd"}]},
    ],
}


def run(words):
    app = typer.Typer(rich_markup_mode=None)
    app.command()(capacity)
    return CliRunner().invoke(app, shlex.split(words), catch_exceptions=False)


def answer(words):
    return json.loads(run(f"{words} --json").stdout)


@pytest.mark.parametrize(("servers", "load"), [(1, 0.5), (2, 1), (10, 9.5), (500, 480), (900, 899)])
def test_erlang_c_equals_its_definition_in_exact_arithmetic(servers, load):
    terms = [Fraction(load) ** k / math.factorial(k) for k in range(servers + 1)]
    queued = terms[-1] / (1 - Fraction(load) / servers)
    assert erlang_c(servers, load) == pytest.approx(float(queued / (sum(terms[:-1]) + queued)))


def test_one_core_is_the_papers_equation_1():
    for queues in Queues:
        share = Model(800, 1000, 1, queues).share_within(0.01)
        assert share == pytest.approx(1 - math.exp(-2))


@pytest.mark.parametrize("rate", [1000, 1000 - 1e-9, 1000 + 1e-9])
def test_the_special_case_of_equation_3_has_no_seam(rate):
    # Two cores at half load: a third of arrivals wait, and the wait drains at the service rate.
    expected = 1 - math.exp(-2) * (1 + 2 / 3)
    assert Model(rate, 1000, 2).share_within(0.002) == pytest.approx(expected, abs=1e-9)


def simulate(model, count):
    """First come, first served: each query takes the core that frees first, or a random one."""
    chance = random.Random(1)
    free, now, times = [0.0] * model.cores, 0.0, []
    for _ in range(count):
        now += chance.expovariate(model.rate)
        service = chance.expovariate(model.service_rate)
        if model.queues is Queues.SHARED:
            done = max(now, free[0]) + service
            heapq.heapreplace(free, done)
        else:
            core = chance.randrange(model.cores)
            done = free[core] = max(now, free[core]) + service
        times.append(done - now)
    return times[count // 10 :]


@pytest.mark.parametrize(
    "model",
    [
        Model(700, 1000, 1),
        Model(3000, 1000, 4),
        Model(6800, 1000, 8),
        Model(270_000, 1000, 300),
        Model(2800, 1000, 4, Queues.PER_CORE),
    ],
    ids=lambda model: f"{model.cores} {model.queues}",
)
def test_the_model_agrees_with_a_simulation(model):
    times = simulate(model, 300_000)
    assert model.mean_seconds == pytest.approx(sum(times) / len(times), rel=0.03)
    for limit in (0.0005, 0.002, 0.005, 0.01):
        simulated = sum(time <= limit for time in times) / len(times)
        assert model.share_within(limit) == pytest.approx(simulated, abs=0.01)


@pytest.mark.parametrize("queues", Queues)
@pytest.mark.parametrize("rate", [2500, 40_000, 700_000])
def test_a_plan_has_the_fewest_cores_that_suffice(queues, rate):
    model = plan(Model(rate, 1000, 1, queues), 0.005, 0.99)
    fewer = Model(rate, 1000, model.cores - 1, queues)
    assert model.share_within(0.005) >= 0.99 > fewer.share_within(0.005)


def test_a_queue_for_each_core_needs_what_the_papers_equation_2_says():
    result = answer("--rate 1e6 --service-rate 1e5 --within 100us --share 0.99 --queues per-core")
    assert result["cores"] == math.ceil(1e6 / (1e5 + math.log(0.01) / 1e-4)) == 19


def test_the_share_is_given_as_json_and_in_words():
    words = "--rate 800 --service-rate 1000 --within 0.01 --cores 1"
    assert answer(words)["share_within"] == pytest.approx(1 - math.exp(-2))
    assert run(words).stdout.startswith("86.4665% of queries are answered within 10 ms.")


def test_the_service_rate_can_come_from_the_benchmark(save):
    words = f"--rate 1000 --within 1ms --cores 1 --bench {save(json.dumps(BENCH))}"
    assert answer(words)["service_rate"] == 1e6
    assert answer(f"{words} --workload hits")["service_rate"] == 2e6
    assert answer(f"{words} --server nsd")["service_rate"] == 1e5
    assert "no rate for gdnsd; it has hairpin, nsd" in run(f"{words} --server gdnsd").stderr


FAULTY = {"server": "hairpin", "rate": 1e5, "problems": ["it stopped replying"]}


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ({"format": 2}, "format 2 is newer"),
        ({}, "is not the output of"),
        (
            BENCH | {"workloads": [{"name": "hits", "results": [FAULTY]}]},
            "hairpin on hits cannot be trusted: it stopped replying",
        ),
    ],
)
def test_other_benchmark_files_are_refused(save, document, cause):
    result = run(f"--rate 1 --within 1 --cores 1 --bench {save(json.dumps(document))}")
    assert result.exit_code == 1
    assert cause in result.stderr


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("--rate 4000 --within 1 --cores 4", 1, "Keeping up takes at least 5 cores"),
        ("--rate 4000 --within 1ms --share 0.99", 1, "No number of cores is enough"),
        ("--rate 1e12 --within 1 --share 0.99", 1, "the limit of 100,000 cores"),
        ("--rate 9e7 --within 5ms --share 0.99 --queues per-core", 1, "the limit of 100,000"),
        ("--rate 10 --within 1 --share 99", 2, "such as 0.99"),
        ("--rate nan --within 1 --cores 1", 2, "not a rate above zero"),
        ("--rate 10 --within 0 --cores 1", 2, "not a time above zero"),
        ("--rate 1,5 --within 1 --cores 1", 2, "write decimals with a point"),
        ("--rate 10 --within 0,5ms --cores 1", 2, "write decimals with a point"),
        ("--rate 10 --within 1,500s --cores 1", 2, "could be thousands or decimals"),
        ("--rate 10 --within 1 --cores 1 --measured x", 2, "has its own service rate"),
        ("--rate 10 --within 1", 2, "give --cores N"),
        ("--rate 10 --within 1 --cores 1 --share 0.5", 2, "not both"),
    ],
)
def test_impossible_requests_get_a_plain_message(words, status, message):
    result = run(f"--service-rate 1000 {words}")
    assert (result.exit_code, result.stdout) == (status, "")
    assert message in result.stderr


@pytest.mark.parametrize(
    ("rate", "within"),
    [
        ("700,000", "50\u00b5s"),
        ("'700 000'", "'50 \u03bcs'"),
        ("700\u202f000", "50,000ns"),
        ("700_000", "0.05MS"),
        ("700k", "5e-5"),
        ("0.7M", "50us"),
    ],
)
def test_figures_are_read_as_people_write_them(rate, within):
    result = answer(f"--rate {rate} --within {within} --service-rate 200,000 --share 99%")
    assert (result["rate"], result["within"]) == (700_000, pytest.approx(50e-6))
    assert result["cores"] == 4


def test_the_formulas_tail_is_called_a_best_case():
    words = "--rate 800 --service-rate 1000 --within 0.01 --cores 1"
    assert answer(words)["p99_seconds"] == pytest.approx(math.log(100) / 200)
    assert "The 99th percentile is 23 ms: a best case" in run(words).stdout
