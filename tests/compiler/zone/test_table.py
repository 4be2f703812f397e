"""Tables against a dict, and the gate that keeps unsound bytes from C."""

import random
import struct

import pytest

from hairpin.compiler.zone import table as tables
from hairpin.compiler.zone.name import from_text, sort_key
from hairpin.compiler.zone.rrset import MX, NS, NSEC3, RRSIG, SOA, TXT, A, RRset, pack_node
from hairpin.compiler.zone.table import EMPTY, Run, Table, TableError
from hairpin.compiler.zone.zone import Zone

ORIGIN = from_text("example.")
APEX = sort_key(ORIGIN)
ADDRESS = pack_node([RRset(A, 0, 1, (bytes(4),))])


def text(rng):
    return pack_node([RRset(TXT, 0, 1, (bytes(rng.randrange(1, 4)),))])


@pytest.mark.parametrize("seed", range(4))
def test_a_table_follows_a_dict_through_edits(seed, monkeypatch):
    monkeypatch.setattr(tables, "_SMALL_RUN", 0)
    monkeypatch.setattr(tables, "_GROWTH", 2)
    rng = random.Random(seed)
    keys = [APEX + b"%d\0" % n + below for n in range(500) for below in (b"", b"a\0", b"\1\1\0")]
    versions, deepest = [(EMPTY, {})], 0
    for step in range(120):
        table, model = versions[-1]
        chosen = rng.sample(keys, 1400 >> step % 40 or rng.choice([1, 1, 2, 9]))
        edits = {key: text(rng) if rng.random() < 0.7 else b"" for key in chosen}
        table = table.edited(edits, ORIGIN, hashed=False)
        model = {key: node for key, node in (model | edits).items() if node}
        versions.append((table, model))
        deepest = max(deepest, len(table.runs))
        ordered, probe = sorted(model.items()), rng.choice(keys)
        assert list(table.items(probe)) == [item for item in ordered if item[0] >= probe]
        assert list(table.items_before(probe)) == [i for i in ordered if i[0] < probe][::-1]
        assert all(table.get(key) == model.get(key, b"") for key in [probe, *chosen[:9]])
        assert table.flat() == Run.from_sorted(ordered)
        assert table.rows >= len(model)
        for other, theirs in versions[-2], rng.choice(versions):
            expected = sorted({key for key, _ in model.items() ^ theirs.items()})
            assert list(table.differences(other)) == expected
            assert list(other.flattened().differences(table)) == expected
    assert deepest == 6


def test_small_edits_leave_the_large_run_alone():
    table = first = EMPTY.edited(
        {APEX + b"%d\0" % n: ADDRESS for n in range(20_000)}, ORIGIN, False
    )
    for n in range(1000):
        table = table.edited({APEX + b"new%d\0" % n: ADDRESS}, ORIGIN, hashed=False)
    assert table.runs[-1] is first.runs[0]


def test_deleting_everything_frees_everything():
    keys = [APEX + b"%d\0" % n for n in range(5000)]
    table = EMPTY.edited(dict.fromkeys(keys, ADDRESS), ORIGIN, hashed=False)
    assert table.edited(dict.fromkeys(keys, b""), ORIGIN, hashed=False) is EMPTY


def row(rtype, *rdatas, covers=0, key=APEX + b"a\0"):
    return Run.from_sorted([(key, pack_node([RRset(rtype, covers, 1, rdatas)]))])


def keyed(*keys):
    return Run.from_sorted((key, ADDRESS) for key in keys)


UNSOUND = [
    (Run(b"", b""), "offsets"),
    (Run(b"\0\0", bytes(7)), "offsets"),
    (Run(b"\0\0", struct.pack("<3I", 0, 9, 2)), "offsets"),
    (Run(b"\7\0", struct.pack("<2I", 0, 2)), "lengths"),
    (keyed(APEX + b"a"), "not a name"),
    (keyed(APEX + b"\0"), "not a name"),
    (keyed(APEX + b"A\0"), "not a name"),
    (keyed(APEX + b"\1\3\0"), "not a name"),
    (keyed(APEX + b"a" * 64 + b"\0"), "not a name"),
    (keyed(APEX + b"a\0" * 124), "not a name"),
    (keyed(b"examples\0"), "outside"),
    (keyed(APEX, APEX), "out of order"),
    (Run.from_sorted([(APEX, ADDRESS[:-1])]), "lengths"),
    (Run.from_sorted([(APEX, ADDRESS + b"\0")]), "lengths"),
    (Run.from_sorted([(APEX, ADDRESS * 2)]), "a set"),
    (Run.from_sorted([(APEX, b"")]), "a set"),
    (row(A), "a set"),
    (row(A, bytes(4), bytes(4)), "a set"),
    (row(255, b""), "a set"),
    (row(A, bytes(5)), "suit"),
    (row(NS, b"\1a"), "suit"),
    (row(NS, b"\xc0\x0c"), "suit"),
    (row(NS, b"\1a" * 128 + b"\0"), "suit"),
    (row(MX, b"\0"), "suit"),
    (row(RRSIG, bytes(19), covers=1), "suit"),
    (row(SOA, bytes(22)), "place"),
    (row(NSEC3, bytes(6)), "place"),
]


@pytest.mark.parametrize(("run", "cause"), UNSOUND, ids=range(len(UNSOUND)))
def test_unsound_bytes_are_refused_with_their_cause(run, cause):
    with pytest.raises(TableError, match=cause):
        Table.checked([run], ORIGIN, hashed=False)


def test_the_longest_names_are_accepted():
    longest = [APEX + b"a\0" * 123, APEX + b"\1\1" * 63 + b"\0"]
    assert Table.checked([keyed(*sorted(longest))], ORIGIN, hashed=False).rows == 2


def test_nodes_from_python_pass_the_same_gate():
    with pytest.raises(TableError, match="suit"):
        Zone.from_nodes(ORIGIN, {ORIGIN: (RRset(NS, 0, 1, (b"\5a",)),)})
