"""What the interpreter of scripts/path_cost.py shows of the XDP program."""

import pytest

from hairpin.bpf.settings import RateLimit
from hairpin.compiler.store.image import compile_image
from support import cases
from support.shared import REPO
from support.tiers import make_query, zones_of


@pytest.fixture(scope="module")
def cost(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(REPO / "scripts")
        import path_cost
    program = path_cost.build(tmp_path_factory.mktemp("cost"))
    image = compile_image(zones_of(*cases.ZONES))
    return lambda queries, **options: path_cost.measure(program, image, queries * 4, **options)


@pytest.mark.parametrize("chunked", [False, True])
def test_only_the_rate_limit_writes_to_memory_that_cores_share(cost, chunked):
    queries = [make_query(cases.spelt(c.name), c.rdtype, c.size) for c in cases.CASES.values()]
    plain = cost(queries, chunked=chunked)
    assert plain.answers > len(queries)
    assert plain.shared_writes == 0
    assert cost(queries, chunked=chunked, rate_limit=RateLimit(10**6)).shared_writes > 0


def test_a_hit_reads_the_header_the_index_a_pilot_a_slot_and_its_record(cost):
    assert cost([make_query("www.example.org.")]).chain == 5
