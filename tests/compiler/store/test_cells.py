"""Records are laid out in the order of their slots only where that costs little memory."""

import pytest

from hairpin.compiler import _c as layout
from hairpin.compiler.store.image import compile_image
from support.tiers import make_query, zones_of

APEX = "$ORIGIN t.\n$TTL 60\n@ SOA ns h 1 1 1 1 1\n@ NS ns.example.\n"


def share_in_cells(image):
    live = layout.Header.from_buffer_copy(image.memory).live
    index = layout.Index.from_buffer_copy(image.memory, live)
    table = image.memory[index.slots : index.slots + 4 * index.parts * layout.PART_SLOTS]
    refs = {n: slot & -layout.ALIGN for n, slot in enumerate(memoryview(table).cast("I")) if slot}
    return sum(ref == index.cells + n * index.cell_size for n, ref in refs.items()) / len(refs)


@pytest.mark.parametrize(
    ("hosts", "texts", "least", "most"),
    [(30_000, 1000, 0.96, 0.97), (15_000, 15_000, 0, 0), (100, 1, 0, 0)],
    ids=["mostly one size", "two sizes", "too few to fill the cells"],
)
def test_cells_are_used_when_most_records_fit(tiers, hosts, texts, least, most):
    text = "x" * 200
    zone = f"{APEX}$GENERATE 1-{hosts} long-host-name-$ A 192.0.2.1\n"
    image = compile_image(zones_of(f"{zone}$GENERATE 1-{texts} text$ TXT {text}\n"))
    assert least <= share_in_cells(image) <= most
    tiers.show(image)
    for name, rdtype, data in (
        ("long-host-name-1", "A", "192.0.2.1"),
        ("text1", "TXT", f'"{text}"'),
    ):
        reply = tiers.ask(make_query(f"{name}.t.", rdtype))
        assert reply.from_kernel
        assert reply.message.answer[0][0].to_text() == data
