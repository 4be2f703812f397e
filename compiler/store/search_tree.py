"""The ordered search that finds the proof covering a name: see layout.Page."""

import struct
from collections.abc import Sequence
from itertools import groupby

from .layout import KEY_BYTES, PAGE_KEYS, SMALL_PAGE_KEYS, Link
from .packing import PAGE
from .space import Store

_ABOVE_ALL = 1 << 61


def _key(label: bytes) -> int:
    prefix = int.from_bytes(label[:KEY_BYTES].ljust(KEY_BYTES, b"\0"))
    return prefix << 4 | min(len(label), KEY_BYTES + 1)


def _page(store: Store, entries: Sequence[tuple[int, int]]) -> int:
    size = next(size for size in (1, SMALL_PAGE_KEYS, PAGE_KEYS) if size >= len(entries))
    keys, links = zip(*entries, *[(_ABOVE_ALL, 0)] * (size - len(entries)), strict=True)
    return store.share(PAGE.pack(size) + struct.pack(f"<{size}Q{size}I", *keys, *links))


def write_tree(store: Store, first: int, proofs: Sequence[tuple[bytes, int]]) -> int:
    """`proofs` gives, in order, each label with the proof for the gap that follows it.

    `first` covers what precedes them all. Returns the top page.
    """
    entries = [(0, first)]
    for key, members in groupby(proofs, lambda proof: _key(proof[0])):
        group = list(members)
        if len(group[0][0]) > KEY_BYTES:
            tails = [(label[KEY_BYTES:], proof) for label, proof in group]
            entries.append((key, write_tree(store, entries[-1][1], tails) | Link.DEEPER))
            key += 1
        entries.append((key, group[-1][1]))
    while len(entries) > PAGE_KEYS:
        pages = (entries[at : at + PAGE_KEYS] for at in range(0, len(entries), PAGE_KEYS))
        entries = [(page[0][0], _page(store, page) | Link.PAGE) for page in pages]
    return _page(store, entries)
