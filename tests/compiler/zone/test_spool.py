"""The spool sorts and packs as plain Python does."""

import random

import pytest

from hairpin.compiler.zone.name import from_text, sort_key
from hairpin.compiler.zone.rrset import A, RRset
from hairpin.compiler.zone.spool import Spool
from hairpin.compiler.zone.zone import Zone

ORIGIN = from_text("example.org")
LABELS = [b"a", b"b", b"a-", b"aa", b"*", b"\0", b"\1", b"\xff", b"x" * 40, b"x" * 41]


def fill(spool, count, seed=1):
    rng, addresses = random.Random(seed), {}
    for _ in range(count):
        labels = rng.choices(LABELS, k=rng.randint(0, 5))
        owner = b"".join(bytes([len(label)]) + label for label in labels) + ORIGIN
        address = bytes([10, 0, 0, rng.randrange(256)])
        spool.add(sort_key(owner), A, 300, address)
        addresses.setdefault(owner, set()).add(address)
    return {owner: (RRset(A, 0, 300, tuple(found)),) for owner, found in addresses.items()}


@pytest.mark.parametrize("count", [0, 1, 31, 32, 700, 120_000])
def test_any_number_of_records_in_any_order(count):
    with Spool() as spool:
        expected = Zone.from_nodes(ORIGIN, fill(spool, count))
        zone, findings = spool.pack(ORIGIN, lambda: None)
    assert (zone.names.runs, zone.hashed.runs, findings) == (expected.names.runs, (), [])


def test_an_exception_between_slices_ends_the_packing():
    def cancel():
        raise InterruptedError

    with Spool() as spool:
        for number in range(100_000):
            spool.add(sort_key(ORIGIN) + b"%d\0" % number, A, 300, bytes(4))
        with pytest.raises(InterruptedError):
            spool.pack(ORIGIN, cancel)
        assert spool.native.packed < 100_000
