"""Slips that take a whole part of a name, on the same scale as the costs in channel.py."""

import re
from collections.abc import Container, Iterator
from typing import NamedTuple

from hairpin.suggest.channel import OMIT

WWW_DIFFERS = 1.0
FRONT_DROPPED = 2.0
_WWW_MISTYPED = 4.5
_USUAL_FRONT = 4.0
_OTHER_FRONT = 6.0  # and one more for each character
_DEAREST_FRONT = 18.0
_LEVEL_CONFUSED = 5.0
_COUNTRY_ADDED_OR_LOST = 8.0
_SECOND_ENDING = 9.0
_WRONG_ENDING = {"com": 6.5, "": 7.0, "net": 8.0, "org": 8.0}
_RARE_ENDING = 11.0
_UNHEARD_OF_ENDING = 14.5  # a wrong ending, and a slip in that too
_MOST_FRONTS = 3

_USUAL_HOSTS = frozenset(
    (
        *("m", "mobile", "mail", "webmail", "login", "account", "accounts", "my", "app", "web"),
        *("api", "blog", "docs", "help", "support", "news", "maps", "shop", "store", "en"),
    )
)
# Labels under which country registries commonly sell names, as in co.uk and com.br.
_SECOND_LEVELS = frozenset(
    ("ac", "co", "com", "edu", "go", "gob", "gov", "mil", "ne", "net", "or", "org")
)
# One slip away from "www.": a w more or less, a key beside it, or the dot lost.
_ALMOST_WWW = re.compile(r"(?:w{1,6}|[^.]w{2,3}|w{2,3}[^.]|w[^.]w{1,2}|ww[^.]w|w\.ww)\.|www-?")
_ENDS_COMMONLY = re.compile(r"(.*[^.])(\.?)(com|net|org|info)")


class Reading(NamedTuple):
    """One way to take what was typed: the text to look for, and the cost of taking it so."""

    text: str
    cost: float
    www: bool
    front: int = 0  # labels that stand before `text`, and are taken to be right


def without_www(name: str) -> str:
    return name[4:] if name.startswith("www.") and "." in name[4:] else name


def split_ending(name: str) -> tuple[str, str]:
    """`bbc.co.uk` gives `bbc` and `co.uk`; a single label has an empty ending."""
    stem, dot, ending = name.rpartition(".")
    if not dot or not stem:
        return name, ""
    if len(ending) == 2:
        shorter, _, level = stem.rpartition(".")
        if shorter and level in _SECOND_LEVELS:
            return shorter, f"{level}.{ending}"
    return stem, ending


def _is_real(ending: str, in_use: Container[str]) -> bool:
    return ending in _WRONG_ENDING or ending in in_use


def readings(typed: str, in_use: Container[str]) -> list[Reading]:
    """`in_use` holds the endings of the known names."""
    bare = without_www(typed)
    found = [Reading(bare, 0.0, bare != typed)]
    if bare == typed and (slip := _ALMOST_WWW.match(typed)) and typed[slip.end() :]:
        found.append(Reading(typed[slip.end() :], _WWW_MISTYPED, True))
    if typed.startswith("ww.w") and typed[4:]:
        found.append(Reading(typed[4:], _WWW_MISTYPED, True))
    stem, ending = split_ending(bare)
    if ending and stem.endswith(f".{ending}"):
        found.append(Reading(stem, _SECOND_ENDING, bare != typed))
    elif common := _ENDS_COMMONLY.fullmatch(stem):
        if common[2]:
            cost = _SECOND_ENDING if _is_real(ending, in_use) else _UNHEARD_OF_ENDING
            found.append(Reading(stem, cost, bare != typed))
        elif not ending:
            found.append(Reading(f"{common[1]}.{common[3]}", OMIT, bare != typed))
    return [*found, *_under_a_known_name(typed)]


def _under_a_known_name(typed: str) -> Iterator[Reading]:
    """Few of a site's hosts are known, so only the last labels may match a known name."""
    labels = typed.split(".")
    deepest = len(labels) - 2
    if deepest > 0 and labels[deepest] in _SECOND_LEVELS:
        deepest -= 1
    shallowest = 1 if labels[0].strip("w") else 2  # www and its slips have readings of their own
    for front in range(max(shallowest, deepest - _MOST_FRONTS + 1), deepest + 1):
        cost = min(_OTHER_FRONT + sum(map(len, labels[:front])), _DEAREST_FRONT)
        if _USUAL_HOSTS.issuperset(labels[:front]):
            cost = _USUAL_FRONT
        yield Reading(".".join(labels[front:]), cost, False, front)


def ending_cost(typed: str, meant: str, in_use: Container[str]) -> float:
    """The cost of putting one whole ending for another, as opposed to mistyping it."""
    if typed == meant:
        return 0.0
    if typed.rpartition(".")[2] == meant.rpartition(".")[2]:
        return _LEVEL_CONFUSED  # uk or com.uk, for co.uk
    if not _is_real(typed, in_use):
        return _UNHEARD_OF_ENDING
    cost = _WRONG_ENDING.get(typed, _RARE_ENDING)
    if typed.startswith(f"{meant}.") or meant.startswith(f"{typed}."):
        return min(cost, _COUNTRY_ADDED_OR_LOST)
    return cost
