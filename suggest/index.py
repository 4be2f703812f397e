"""The native index of strings, searched by the cost of mistyping them."""

import weakref
from array import array

from hairpin.compiler.boundary import address_of
from hairpin.suggest import _c
from hairpin.suggest.channel import costs


def _keystrokes(text: str) -> bytes:
    """One byte a character. An alphabet's letters are consecutive, so they stay distinct."""
    if text.isascii():
        return text.encode()
    return bytes(code if code < 128 else 128 + code % 128 for code in map(ord, text))


class Index:
    """Strings of 1 to 255 characters, each under a number. One thread may use it at a time."""

    def __init__(self) -> None:
        self._handle = _c.index_new()
        if not self._handle:
            raise MemoryError
        # Not at exit, when a worker thread may still be searching.
        weakref.finalize(self, _c.index_free, self._handle).atexit = False

    def add(self, text: str, id_: int) -> None:
        if not _c.index_add(self._handle, _keystrokes(text), len(text), id_):
            raise MemoryError

    def remove(self, text: str, id_: int) -> None:
        _c.index_remove(self._handle, len(text), id_)

    def search(
        self, typed: str, priors: "array[float] | None", reach: int, budget: float, limit: int
    ) -> list[tuple[int, float]]:
        """The `limit` best (id, cost) by cost plus `priors[id]`, among costs up to `budget`.

        Every string within `reach` edits is considered.
        """
        keys = _keystrokes(typed)
        search = _c.Search(
            costs=address_of(costs()),
            priors=priors.buffer_info()[0] if priors else 0,
            typed=address_of(keys),
            length=len(keys),
            reach=reach,
            budget=budget,
            limit=limit,
        )
        hits = (_c.Hit * limit)()
        found = _c.index_search(self._handle, search, hits)
        return [(hit.id, hit.cost) for hit in hits[:found]]
