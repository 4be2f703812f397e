"""What each slip of the fingers costs: the negative natural logarithm of its probability.

A cost is the assumed share of typos of that kind, spread over the places in a 12-character name
and the keys that could be hit, times one in five for making a slip at all. One omission is thus
-ln(0.25 / 12 / 5) = 5.5.
"""

import functools
from itertools import permutations

from hairpin.suggest._c import Costs

OMIT = 5.5
CHEAPEST = OMIT_DOUBLE = 4.5
SWAP = 6.0
REPEAT = 6.5
HIT_NEIGHBOUR = 7.3
HIT_ALIKE = 7.8
HIT_OTHER = 9.8
ADD_NEIGHBOUR = 8.3
ADD_OTHER = 10.0
AT_START = 0.7  # people seldom get the first letter wrong

# Each row of a QWERTY keyboard, and how far it is shifted to the right, in keys.
_ROWS = (("1234567890-", 0.0), ("qwertyuiop", 0.5), ("asdfghjkl", 0.75), ("zxcvbnm,./", 1.25))
# Characters that sound or look like each other.
_ALIKE = ("aeiouy", "ck", "cs", "kq", "sz", "bv", "fv", "vw", "gj", "gq", "dt", "il1", "o0", ".-")


def neighbouring_keys() -> list[tuple[str, str]]:
    """Every ordered pair of keys that touch."""
    places = {
        key: (row, shift + column)
        for row, (keys, shift) in enumerate(_ROWS)
        for column, key in enumerate(keys)
    }
    return [
        (a, b)
        for (a, (row_a, x_a)), (b, (row_b, x_b)) in permutations(places.items(), 2)
        if abs(row_a - row_b) <= 1 and abs(x_a - x_b) <= 1
    ]


@functools.cache
def costs() -> Costs:
    table = Costs(swap=SWAP, at_start=AT_START, cheapest=CHEAPEST)
    for grid, usual, doubled in (
        (table.substitute, HIT_OTHER, 0.0),
        (table.omit, OMIT, OMIT_DOUBLE),
        (table.insert, ADD_OTHER, REPEAT),
    ):
        for code in range(256):
            grid[code][:] = [usual] * 256
            grid[code][code] = doubled
    for group in _ALIKE:
        for a, b in permutations(group, 2):
            table.substitute[ord(a)][ord(b)] = HIT_ALIKE
    for a, b in neighbouring_keys():
        table.substitute[ord(a)][ord(b)] = HIT_NEIGHBOUR
        table.insert[ord(a)][ord(b)] = ADD_NEIGHBOUR
    return table
