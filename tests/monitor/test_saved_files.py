"""CSV as spreadsheets and people save it gives the same report, or a message with the cause."""

import bz2
import csv
import gzip
import io
import lzma
import tarfile

import pytest

from hairpin.monitor.errors import MonitorError
from hairpin.monitor.files import MAX_BYTES, read_text

CLEAN = """\
time,server,rtt_ms,site,site_country,probe,country,region,isp
2025-03-01T09:00:00Z,ns1,12.5,home,NL,p1,NL,Fryslân,"Alpha, Inc"
2025-03-02T10:00:00Z,ns1,1234.567,away,NA,p2,NL,Limburg,Beta
2025-03-14T15:30:00Z,ns1,,,,p2,NL,Limburg,Beta
"""
HEADER, *BODY = CLEAN.splitlines(keepends=True)


def resaved(change=str, **dialect):
    text = io.StringIO()
    rows = csv.reader(io.StringIO(CLEAN))
    csv.writer(text, **dialect).writerows([change(cell) for cell in row] for row in rows)
    return text.getvalue()


def with_times(*times):
    return HEADER + "".join(time + row[20:] for time, row in zip(times, BODY, strict=True))


def tarred():
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz") as tar:
        tar.addfile(tarfile.TarInfo("records.csv"))
    return archive.getvalue()


def with_totals(row):
    """A spreadsheet sums the `format` column too."""
    return HEADER[:-1] + ",format\n" + "".join(BODY).replace("\n", ",1\n") + row


SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": resaved(delimiter="\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "decimal commas": resaved(lambda cell: cell.replace(".", ","), delimiter=";"),
    "quoted decimal commas": resaved(lambda cell: cell.replace(".", ",")),
    "thousands": CLEAN.replace("1234.567", '"1,234.567"'),
    "german thousands": CLEAN.replace("1234.567", '"1.234,567"').replace("12.5", '"12,5"'),
    "units": CLEAN.replace("12.5", "12.5 ms"),
    "all quoted": resaved(quoting=csv.QUOTE_ALL),
    "sep line": "sep=;\n" + resaved(delimiter=";"),
    "title": "Probe results, March\n\n" + CLEAN,
    "empty rows": HEADER + "\n" + ",,,,,,,,\n".join(BODY) + "\n\n",
    "trailing separators": HEADER + "".join(BODY).replace("\n", ",,\n"),
    "spaces": CLEAN.replace(",", ", ").replace("Alpha,  Inc", "Alpha, Inc"),
    "headings retyped": HEADER.title().replace("_", " ") + "".join(BODY),
    "letter case": HEADER + BODY[0] + BODY[1].replace("NL", "nl") + BODY[2].upper(),
    "decomposed accents": CLEAN.replace("â", "a\u0302"),
    "two files joined": HEADER + BODY[0] + "\ufeff" + HEADER + BODY[1] + BODY[2],
    "more columns": CLEAN.replace("\n", ",comment\n"),
    "unix times": with_times("1740819600", "1740909600", "1741966200"),
    "unix milliseconds": with_times("1740819600000", "1740909600000", "1741966200000"),
    "mixed iso": with_times("2025-03-01 09:00", "2025-03-02T11:00:00+01:00", "2025/03/14 15:30:00"),
    "us dates": with_times("3/1/2025 9:00 AM", "3/2/2025 10:00 AM", "3/14/2025 3:30 PM"),
    "british dates": with_times("01/03/25 09:00", "02/03/25 10:00", "14/03/25 15:30"),
    "german dates": with_times("01.03.2025 09:00", "02.03.2025 10:00", "14.03.2025 15:30"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "nuls after a power cut": CLEAN + "\0" * 100,
}
REFUSED = {
    "code page": (CLEAN.encode("cp1252"), ":2: byte 0xe2 is not UTF-8"),
    "workbook": (b"PK\x03\x04...", "save it as CSV"),
    "empty": ("", "the file is empty"),
    "header only": (HEADER, "no records in"),
    "no header": ("".join(BODY), "no header row"),
    "misspelt heading": (CLEAN.replace("region", "regoin"), "no column named region"),
    "repeated heading": (CLEAN.replace("probe", "isp"), "two columns are named isp"),
    "word for a number": (CLEAN.replace("1234.567", "#VALUE!"), ":3: rtt_ms '#VALUE!' is not a"),
    "nan": (CLEAN.replace("12.5", "NaN"), ":2: rtt_ms 'NaN' is not a number"),
    "negative": (CLEAN.replace("12.5", "-12.5"), ":2: rtt_ms '-12.5' is not a time"),
    "unquoted comma": (CLEAN.replace("1234.567", "1234,567"), ":3: 10 fields under a header of 9"),
    "open quote": (CLEAN.replace("away", '"away'), ":3: a quote opens here"),
    "open quote in the last column": (CLEAN.replace("Beta", '"Beta', 1), ":3: a quote opens here"),
    "two stray quotes": (CLEAN.replace("Beta", '"Beta', 1)[:-1] + '"\n', ":3: a quote opens"),
    "both decimal marks": (CLEAN.replace("12.5", '"12,5"'), "'1234.567' has a point where"),
    "thousands or decimals": (HEADER + BODY[0].replace("12.5", '"1,250"'), "could be thousands"),
    "country name": (CLEAN.replace("p2,NL", "p2,Holland"), ":3: country 'Holland' is not a two"),
    "day numbers": (with_times("45717.375", "45718.4", "45730.6"), "spreadsheet's day number"),
    "rounded times": (with_times(*["1.74E+09"] * 3), "has been rounded by a spreadsheet"),
    "clock only": (with_times("2025-03-01", "00:00.0", "30:00.0"), ":3: time '00:00.0' is not a"),
    "day or month": (with_times(*["01/03/2025"] * 3), "give --date-order dmy or mdy"),
    "total row": (CLEAN + "Total,,1247.067,,,,,,\n", ":5: server is empty"),
    "summed format": (with_totals("Total,,1247,,,,,,,3\n"), ":5: server is empty; remove the row"),
    "total under time": (with_totals("Summe,3,1247,,,,,,,3\n"), ":5: time 'Summe' is not a time;"),
    "total under server": (with_totals(",Total,1247,,,,,,,3\n"), ":5: server 'Total' heads a row"),
    "damaged xz": (lzma.compress(CLEAN.encode())[:-30] + bytes(30), "the archive is damaged"),
    "zstd": (b"\x28\xb5\x2f\xfd\x04\0", "this is packed with zstd; unpack it"),
    "tar": (tarred(), "this is a tar archive; unpack it"),
    "packed twice": (gzip.compress(lzma.compress(CLEAN.encode())), "this is packed twice"),
    "newer format": (HEADER[:-1] + ",format\n" + BODY[0][:-1] + ",2\n", "format '2' is newer"),
    "damaged archive": (gzip.compress(CLEAN.encode())[:-20], "the archive is damaged"),
    "too many columns": (HEADER[:-1] + ",x" * 1000, "limit of 1000 columns"),
}


def test_the_clean_file_is_read_exactly(report, save):
    result = report(save(CLEAN))
    isps = result["servers"]["ns1"]["isps"]
    assert isps["Alpha, Inc"]["regions"]["Fryslân"]["mean_rtt_ms"] == 12.5
    assert (isps["Beta"]["records"], isps["Beta"]["mean_rtt_ms"]) == (2, 1234.567)
    assert result["last"] == "2025-03-14T15:30:00+00:00"
    assert result["far_clients"][0]["site_country"] == "NA"  # Namibia, not "not available"


@pytest.mark.parametrize("name", SAME)
def test_gives_the_clean_files_report(report, save, name):
    assert report(save(SAME[name])) == report(save(CLEAN))


@pytest.mark.parametrize("name", REFUSED)
def test_is_refused_with_the_cause(refusal, save, name):
    content, cause = REFUSED[name]
    assert cause in refusal(save(content))


def test_options_settle_what_the_file_leaves_open(report, save):
    assert report(save(CLEAN.encode("cp1252")), "--encoding", "cp1252") == report(save(CLEAN))
    dates = save(with_times(*["01/03/2025"] * 3))
    assert report(dates, "--date-order", "dmy")["first"].startswith("2025-03-01")
    assert report(dates, "--date-order", "mdy")["first"].startswith("2025-01-03")


@pytest.mark.parametrize("tail", [b"2025-03-15T00:00:00Z,ns1,1", BODY[0].encode()[:47], b'2,"x'])
def test_a_row_cut_short_is_left_out_with_a_note(report, save, tail):
    result = report(save(CLEAN.encode() + tail))
    assert result["records"] == 3
    assert ":5: the last row is cut short" in result["notes"][0]


def test_another_tools_columns_can_be_mapped(report, save):
    path = save("Delay,Instance,Code,country,isp\n5,['b1-ams'],0,NL,A\n-1,,-1,NL,A\n1,,5,NL,A\n")
    mapping = ("rtt_ms=Delay", "site=Instance", "rcode=Code", "region=")
    result = report(f"b={path}", *(f"--column={pair}" for pair in mapping))
    assert result["servers"]["b"]["mean_rtt_ms"] == 5
    assert [(site["site"], site["records"]) for site in result["sites"]] == [
        ("no answer", 2),
        ("Amsterdam", 1),
    ]


def test_a_file_over_the_limit_is_refused_unread(refusal, save):
    path = save(CLEAN)
    with path.open("r+b") as file:
        file.truncate(MAX_BYTES + 1)
    assert "larger than the limit of 1024 MiB" in refusal(path)


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_the_limit_holds_after_unpacking(save, packer):
    with pytest.raises(MonitorError, match="larger than the limit of 1 MiB"):
        read_text(save(packer.compress(b"a" * (2 << 20))), limit=1 << 20)


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ("format = 2\nnovelty = 1", "format 2 is newer than 1"),
        ("[threshold]", "has no key 'threshold'"),
        ("[weights]\nrtt_status = 1", "it takes rtt_status_level"),
        ("[thresholds]\nrtt_status_level = 80", "must be a number from 0 to 1, not 80"),
        ("[latency]\ngood_ms = nan", "must be a number of 0 or more"),
        ("[latency]\ngood_ms = 400", "must not be above"),
        ("[[patterns]]\nmatch = '('\ncountry = 'NL'", "pattern 1: match is not a regular"),
        ("[[patterns]]\nmatch = 'a'", "needs an airport or a country"),
        ("[latency", "at end of document"),
        pytest.param("a = " + "[" * 5000, "nested too deeply", id="deep"),
    ],
)
def test_a_bad_config_is_refused_with_the_cause(refusal, save, config, cause):
    assert cause in refusal(save(CLEAN), "--config", save(config, ".toml"))
