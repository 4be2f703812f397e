"""Words for what C remarks on: doubts about one record, and findings about one name."""

from hairpin.compiler import _c
from hairpin.compiler._c import Doubt, Oddity
from hairpin.compiler.zone.name import Name, to_text
from hairpin.compiler.zone.spool import Finding

from .fields import type_text
from .problems import Place, Report

# Each completes "the TLSA record ...".
DATA_DOUBTS = {
    Doubt.MALFORMED: "does not have the fields of its type",
    Doubt.EMPTY: "has an empty key, digest or value",
    Doubt.DIGEST_LENGTH: "has a digest whose length does not suit its algorithm",
    Doubt.RESERVED: "has a digest type or scheme of 0, which is reserved",
    Doubt.TAG: "has a tag of more than letters and digits (RFC 8659 section 4.1)",
    Doubt.PLACE: "has a position or a size that is out of range (RFC 1876)",
    Doubt.ALIAS_PARAMETERS: "has priority 0, so clients ignore its parameters (RFC 9460)",
    Doubt.ECH: "has an `ech` that is not an ECHConfigList",
    Doubt.NO_ALPN: "has `no-default-alpn` but no `alpn` (RFC 9460 section 7.1.1)",
    Doubt.DOHPATH: "has a `dohpath` that is not a path with {?dns} (RFC 9461 section 5)",
}
_TEXT_DOUBTS = {
    Doubt.SPLIT: "a string is over 255 bytes, so it is split in several",
    Doubt.LINE_BREAK: "a string runs over the end of a line, and keeps the line feed",
    Doubt.QUOTED_NAME: "a name is in quotes, which not every server reads; write a space as \\032",
    Doubt.WRAPPED_DATE: "a date is past 2106, so it wraps round (RFC 4034 section 3.1.5)",
    Doubt.AGE: "Windows's [AGE:...] stamps are ignored, here and below; no record is aged out",
    Doubt.MINIMUM_TTL: "no $TTL and no TTL stated; the default is the SOA's MINIMUM, {ttl}",
    Doubt.PEERS_TTL: "no $TTL and no TTL stated before the SOA; the default is {ttl}",
}


def report_notes(scan: _c.Scan, report: Report) -> None:
    for note in scan.notes[: min(scan.note_count, _c.KEPT_NOTES)]:
        if (doubt := Doubt(note.doubt)) in DATA_DOUBTS:
            cause = f"the {type_text(note.type)} record {DATA_DOUBTS[doubt]}"
        else:
            cause = _TEXT_DOUBTS[doubt].format(ttl=note.ttl)
        report.warn(Place(note.source, note.line), cause)
    report.count_unlisted(max(scan.note_count - _c.KEPT_NOTES, 0))


def report_findings(found: list[Finding], spool: _c.Spool, origin: Name, report: Report) -> None:
    for finding in found:
        _report(finding, origin, report)
    if len(found) >= _c.KEPT_SLIPS:
        for oddity in (Oddity.OUTSIDE, Oddity.TOO_LARGE, Oddity.MIXED_TTLS):
            report.count_unlisted(max(spool.found[oddity] - _c.KEPT_SLIPS, 0))


def _report(finding: Finding, origin: Name, report: Report) -> None:
    oddity, record, other = finding.oddity, finding.record, finding.other
    name, rtype = to_text(finding.name), type_text(record.rtype)
    place = Place(record.source, record.line)
    there = report.mention(Place(other.source, other.line), place)
    match oddity:
        case Oddity.OUTSIDE:
            report.warn(place, f"{name} is outside {to_text(origin)}, so it is skipped")
        case Oddity.MIXED_TTLS:
            cause = f"TTL {record.ttl} of the {rtype} record at {name} differs from {other.ttl}"
            report.warn(place, f"{cause} on {there}; the set gets {other.ttl}")
        case Oddity.TOO_LARGE:
            cause = f"the {rtype} records at {name} do not fit in a message of 65,535 bytes"
            report.warn(place, f"{cause}, so no query can get them")
        case Oddity.TOO_MANY:
            limit = f"the limit of {_c.MAX_SET_RECORDS:,} in one set"
            report.error(place, f"the {rtype} records at {name} are more than {limit}")
        case Oddity.MISPLACED_SOA:
            report.error(place, f"SOA at {name} is not at the top of the zone, {to_text(origin)}")
        case Oddity.SECOND | Oddity.BESIDE_CNAME:
            rival = f"the {type_text(other.rtype)} record on {there}"
            report.error(place, f"{rtype} at {name} conflicts with {rival}")
