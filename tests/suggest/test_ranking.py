import random
from array import array
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rapidfuzz.distance import OSA

from hairpin.suggest.channel import costs
from hairpin.suggest.hostname import normalise
from hairpin.suggest.index import Index
from hairpin.suggest.ranking import Ranker

NAMES = ["example.com", "sample.com", "bbc.co.uk", "www.kernel.org", "mail.example.com"]
NAMES += [normalise("bücher.de"), normalise("пример.рф"), normalise("привет.рф")]


def best(names, typed, **options):
    ranker = Ranker(names if isinstance(names, dict) else dict.fromkeys(names, 1))
    return [suggestion.name for suggestion in ranker.rank(normalise(typed), **options)]


@pytest.mark.parametrize(
    ("meant", "typos"),
    {
        "example.com": "exmple.com exaample.com exanple.com exmaple.com exmpel.cm examplecom"
        " exampl.ecom example.org example example.com.br exmaple.net wwww.example.com"
        " www.example.com nosuchhost.example.com example.com.com exmaplenet",
        "bbc.co.uk": "bbc.com bbcco.uk bbc.uk bbc.co bbc.co.uk.co.uk",
        "www.kernel.org": "wwww.kernel.org ww.kernel.org wwwkernel.org ww.wkernel.org kernel.org"
        " qww.kernel.org www.kernle.com",
        "mail.example.com": "mial.example.com mailexample.com mail.example.org mal.exmpl.cm",
        "bücher.de": "bucher.de büchr.de",
        "пример.рф": "приемр.рф",
    }.items(),
)
def test_each_kind_of_slip_finds_its_name(meant, typos):
    for typo in typos.split():
        assert best(NAMES, typo)[0] == normalise(meant), typo


@pytest.mark.parametrize(
    ("typo", "expected"),
    {
        "mail.gogle.com": "mail.google.com google.com",
        "en.m.wikipedia.ogr": "en.m.wikipedia.org wikipedia.org",
        "a.b.c.d.e.f.wikipdia.org": "a.b.c.d.e.f.wikipedia.org wikipedia.org",
        "www.news.bcc.co.uk": "www.news.bbc.co.uk bbc.co.uk",
        "news.bbc.co.ik": "news.bbc.co.uk bbc.co.uk",
        "maps.google.org": "maps.google.com google.com",
        "git.kernle.org": "git.kernel.org www.kernel.org",
        "bücher.gogle.com": "bücher.google.com google.com",
        "nosuchhost.google.com": "google.com",
        "wwww.gogle.com": "google.com",
        "_key.gogle.com": "google.com",
        f"{'x' * 63}.{'x' * 63}.{'x' * 63}.{'x' * 51}.gogle.com": "google.com",
    }.items(),
    ids=lambda text: text[:20],
)
def test_labels_in_front_are_kept_and_the_known_name_follows(typo, expected):
    names = ["wikipedia.org", "google.com", "bbc.co.uk", "www.kernel.org"]
    assert best(names, typo) == [normalise(name) for name in expected.split()]


def test_slip_in_a_known_hosts_own_label_is_mended_and_not_kept():
    for typo in ("mial.gogle.com", "mxil.gogle.com", "mxil.google.com"):
        assert best({"google.com": 900, "mail.google.com": 1}, typo)[0] == "mail.google.com"


@pytest.mark.parametrize(
    ("meant", "endings"),
    {
        "co.uk": "co.ik co.um co.k co.ukk co.ku ci.uk couk c.uk oc.uk",
        "com.br": "com.bt com.b com.brr com.brx con.br combr",
        "de": "dr d dde ed de.de",
    }.items(),
)
def test_slip_in_an_ending_is_mended_though_another_ending_is_more_popular(meant, endings):
    names = {"yahoo.com": 1000, f"yahoo.{meant}": 10, "other.example": 100_000}
    for ending in endings.split():
        assert best(names, f"yahoo.{ending}")[0] == f"yahoo.{meant}", ending


@pytest.mark.parametrize("alpha", [0, 4, 1000])
def test_popularity_breaks_near_ties_and_nothing_else(alpha):
    assert best({"boat.com": 1, "bolt.com": 10**9}, "bost.com", alpha=alpha)[0] == "bolt.com"
    crowd = {f"wea{key}er.com": 10**12 for key in "abcdefgijklmnopqrsuvwxyz0123456789"}
    for count in (1, 12):
        found = best(crowd | {"weathers.com": 1}, "weather.com", alpha=alpha, count=count)
        assert found[0] == "weathers.com"


def test_neighbouring_key_beats_a_distant_one():
    assert best(["bolt.com", "boat.com"], "bost.com") == ["boat.com", "bolt.com"]
    assert best(["boat.com", "bolt.com"], "bokt.com") == ["bolt.com", "boat.com"]


def test_score_is_likelihood_plus_alpha_times_share_of_queries():
    ranker = Ranker({"boat.com": 10, "bolt.com": 30, "unrelated.example": 60})
    boat, bolt = sorted(ranker.rank("bost.com"))
    assert (boat.popularity, bolt.popularity) == (0.1, 0.3)
    assert boat.likelihood + bolt.likelihood == pytest.approx(1)
    assert boat.score == pytest.approx(boat.likelihood + 4 * 0.1)
    assert ranker.rank("bost.com", alpha=0)[0].name == "boat.com"
    assert ranker.rank("bost.com", alpha=10)[0].name == "bolt.com"


def test_twelve_by_default_with_ties_going_to_the_more_popular():
    names = {f"site{key}.com": count for count, key in enumerate("abcdfghijklmnopq", 1)}
    assert best(names, "site.com") == list(reversed(names))[:12]


def test_never_the_name_itself_its_www_twin_twice_or_nonsense():
    names = ["example.com", "www.example.com"]
    assert best(names, "example.com") == ["www.example.com"]
    assert best(names, "exmaple.com") == ["example.com"]
    assert best(names, "www.exmaple.com") == ["www.example.com"]
    assert best(names[:1], "www.exmaple.com") == ["www.example.com"]
    assert best(names, "qzjvk.com") == best([], "example.com") == []


def test_longest_names_are_ranked():
    name = ".".join(["abcdefghij" * 6] * 4) + ".example"
    for at in (0, 63, 64, 65, 240):
        assert Ranker({name: 1}).rank(name[:at] + name[at + 1 :])[0].name == name


def test_learned_names_come_and_go_and_seeds_stay():
    ranker = Ranker({"boat.com": 1})
    ranker.update({"bolt.com": 9, "boat.com": 2})
    assert {s.name: s.popularity for s in ranker.rank("bot.com")} == {
        "bolt.com": 0.75,
        "boat.com": 0.25,
    }
    ranker.update({"bolt.com": 0, "boat.com": 0, "boot.com": 1, "never.com": 0})
    assert {s.name for s in ranker.rank("bot.com")} == {"boat.com", "boot.com"}


def test_rare_name_in_a_long_list_is_found():
    ranker = Ranker({f"filler{n}.net": 2 for n in range(20_100)} | {"example.com": 1})
    for typo in ("exmpale.com", "exmple.org"):
        assert ranker.rank(typo)[0].name == "example.com"


def test_index_finds_exactly_the_strings_in_reach_while_they_come_and_go():
    rng = random.Random(1)

    def word():
        return "".join(rng.choices("abcd1.-", k=rng.randint(1, 7)))

    index, words = Index(), {id_: word() for id_ in range(6000)}
    for id_, text in words.items():
        index.add(text, id_)
    for id_ in rng.sample(list(words), 1500):
        index.remove(words.pop(id_), id_)
    priors = array("f", [0] * 6000)
    for reach in (1, 2, 3, 4) * 15:
        typed = word()
        found = {id_ for id_, _ in index.search(typed, priors, reach, 999, 6000)}
        assert found == {id_ for id_, text in words.items() if OSA.distance(text, typed) <= reach}


def plain_cost(meant, typed):
    """The channel's recurrence, without the band, the filters or the early exits."""
    table, meant, typed = costs(), b"\0" + meant.encode(), b"\0" + typed.encode() + b"\0"

    @cache
    def cost(i, j):
        ways = [0] if i == j == 0 else []
        if i:
            omit = table.omit[meant[i - 1]][meant[i]]
            ways.append(cost(i - 1, j) + omit + table.at_start * (i == 1))
        if j:
            insert = min(table.insert[typed[k]][typed[j]] for k in (j - 1, j + 1))
            ways.append(cost(i, j - 1) + insert + table.at_start * (j == 1))
        if i and j:
            slip = table.substitute[meant[i]][typed[j]] + table.at_start * (i == 1)
            ways.append(cost(i - 1, j - 1) + slip * (meant[i] != typed[j]))
        if i > 1 and j > 1 and (meant[i], meant[i - 1]) == (typed[j - 1], typed[j]):
            ways.append(cost(i - 2, j - 2) + table.swap)
        return min(ways)

    return cost(len(meant) - 1, len(typed) - 2)


WORDS = st.text("asdeo.", min_size=1, max_size=6)


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(WORDS, st.integers(0, 9)), max_size=12), WORDS, st.integers(5, 40))
def test_search_returns_the_cheapest_by_the_plain_recurrence(stored, typed, budget):
    index, priors = Index(), array("f", [prior for _, prior in stored])
    for id_, (text, _) in enumerate(stored):
        index.add(text, id_)
    budget += 0.05  # off the grid of costs, where rounding would decide
    priced = [(plain_cost(text, typed), prior) for text, prior in stored]
    expected = sorted(cost + prior for cost, prior in priced if cost <= budget)[:3]
    found = [cost + priors[id_] for id_, cost in index.search(typed, priors, 6, budget, 3)]
    assert found == pytest.approx(expected, abs=1e-3)
