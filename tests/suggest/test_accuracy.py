from rapidfuzz import process
from rapidfuzz.distance import OSA

from hairpin.suggest.ranking import Ranker
from hairpin.suggest.seeds import read_seeds
from support.shared import DATA, needs_data


@needs_data
def test_first_suggestion_beats_edit_distance_on_the_real_typos_used_in_tuning():
    names = read_seeds([DATA / "names/opendns-top-domains.txt"], ())
    rows = (line.split("\t") for line in (DATA / "names/typos.tsv").read_text().splitlines())
    pairs = [(typo, meant) for typo, meant in rows if meant in names and typo not in names]
    ranker, order = Ranker(names), list(names)
    plain = sum(process.extractOne(t, order, scorer=OSA.distance)[0] == m for t, m in pairs)
    ours = sum([s.name for s in ranker.rank(t)][:1] == [m] for t, m in pairs)
    assert (len(pairs), plain) == (193, 187)
    assert ours > plain
