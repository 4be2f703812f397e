"""Measures how often the name that was meant is suggested, beside plain edit distance.

suggest_accuracy.py plot NAMES IMAGE    generated typos: hit rate by alpha and by list length
suggest_accuracy.py tune NAMES          other generated typos: hit rate by the prior's exponent
suggest_accuracy.py listed NAMES TYPOS  real typos, as `typo<TAB>meant`; with NAMES as it
                                        is, and with every name meant added as its rarest
"""

import sys
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from suggest_typos import DISTANCES, baseline, enlarge, generate

from hairpin.suggest.ranking import DEFAULT_ALPHA, DEFAULT_COUNT, Ranker
from hairpin.suggest.seeds import read_seeds

TYPOS = 2000
ALPHAS = (0, 1, 2, 4, 8, 16, 32, 64, 128)
LENGTHS = range(1, 21)
Pairs = Sequence[tuple[str, str]]


def _lists(ranker: Ranker, pairs: Pairs, count: int, alpha: float) -> list[list[str]]:
    return [[found.name for found in ranker.rank(typo, count, alpha)] for typo, _ in pairs]


def _rate(lists: Sequence[list[str]], pairs: Pairs, length: int) -> float:
    hits = sum(meant in found[:length] for found, (_, meant) in zip(lists, pairs, strict=True))
    return hits / len(pairs)


def _report(label: str, lists: Sequence[list[str]], pairs: Pairs) -> None:
    first, listed = _rate(lists, pairs, 1), _rate(lists, pairs, DEFAULT_COUNT)
    print(
        f"{label}: first {first:.1%} ({round(first * len(pairs))} of {len(pairs)}),"
        f" among {DEFAULT_COUNT} {listed:.1%}",
        flush=True,
    )


def _catalogues(path: str) -> list[dict[str, float]]:
    names = read_seeds([Path(path)], ())
    return [names, enlarge(list(names), 100_000, seed=1)]


def plot(path: str, image: str) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    by_alpha, by_length = figure.subplots(1, 2, sharey=True)
    for names, colour in zip(_catalogues(path), ("#1f6fc4", "#d2691e"), strict=True):
        label, ranker, order = f"{len(names):,} names", Ranker(names), list(names)
        pairs = generate(names, TYPOS, seed=3)
        ours = _lists(ranker, pairs, LENGTHS[-1], DEFAULT_ALPHA)
        plain = [baseline(typo, order, LENGTHS[-1], "with swaps") for typo, _ in pairs]
        _report(f"{label}, Hairpin", ours, pairs)
        _report(f"{label}, edit distance with swaps", plain, pairs)
        firsts = [_rate(_lists(ranker, pairs, DEFAULT_COUNT, a), pairs, 1) for a in ALPHAS]
        print(*(f"alpha {a}: {rate:.1%}" for a, rate in zip(ALPHAS, firsts, strict=True)), sep=", ")

        by_alpha.plot(list(map(str, ALPHAS)), firsts, "o-", color=colour, markersize=4)
        by_alpha.axhline(_rate(plain, pairs, 1), color=colour, linestyle="--", linewidth=1)
        for lists, style, who in ((ours, "o-", "Hairpin"), (plain, "--", "edit distance")):
            rates = [_rate(lists, pairs, length) for length in LENGTHS]
            by_length.plot(
                LENGTHS, rates, style, color=colour, markersize=4, label=f"{who}, {label}"
            )
    by_alpha.set(title="The first suggestion is right", xlabel="\N{GREEK SMALL LETTER ALPHA}")
    by_alpha.set(ylabel="Share of generated typos", ylim=(None, 1))
    by_alpha.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    by_alpha.yaxis.get_major_locator().set_params(steps=[1, 2, 5, 10])
    by_length.set(title="The list holds the right name", xlabel="Suggestions listed")
    by_length.set_xticks([1, 4, 8, 12, 16, 20])
    by_length.legend(loc="lower right", frameon=False)
    for axes in (by_alpha, by_length):
        axes.grid(axis="y", color="#e4e4e4")
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(image, dpi=110)


def tune(path: str) -> None:
    for names in _catalogues(path):
        pairs = generate(names, TYPOS, seed=1)
        for power in (0, 0.4, 0.6, 0.8, 1):
            lists = _lists(Ranker(names, power), pairs, DEFAULT_COUNT, DEFAULT_ALPHA)
            _report(f"{len(names):,} names, exponent {power}", lists, pairs)


def listed(path: str, typos: str) -> None:
    given = read_seeds([Path(path)], ())
    rows = [line.split("\t") for line in Path(typos).read_text().splitlines()]
    rarest = min(given.values())
    for names in (given, given | {meant: given.get(meant, rarest) for _, meant in rows}):
        # A typo that is itself a known name would resolve, and so never be redirected.
        pairs = [(typo, meant) for typo, meant in rows if meant in names and typo not in names]
        ours = _lists(Ranker(names), pairs, DEFAULT_COUNT, DEFAULT_ALPHA)
        _report(f"{len(names):,} names, Hairpin", ours, pairs)
        for distance in DISTANCES:
            plain = [baseline(typo, list(names), DEFAULT_COUNT, distance) for typo, _ in pairs]
            _report(f"{len(names):,} names, edit distance, {distance}", plain, pairs)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["plot", names_path, image_path]:
            plot(names_path, image_path)
        case ["tune", names_path]:
            tune(names_path)
        case ["listed", names_path, typos_path]:
            listed(names_path, typos_path)
        case _:
            sys.exit(__doc__)
