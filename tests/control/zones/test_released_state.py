"""A state directory that the first release wrote, with no ledger of serials, opens whole.

Its primary took one update, a reload to serial 5 and two more updates; its secondary took an AXFR,
an IXFR and a confirmation.
"""

import shutil
from pathlib import Path

from hairpin.compiler.zone.name import from_text
from hairpin.control.daemon.cookie_secret import kept_secret
from hairpin.control.zones.spec import Remote, ZoneSpec
from support.server import free_port, zone_text
from support.zones_rig import LOCAL, LOOPBACK, Rig, answer_lines, lines, parsed, transfer_request

STATE = Path(__file__).with_name("state-format-1")
FILED = "www A 192.0.2.80\nm MX 1 www\n"
UPDATED = "m MX 1 www\nfirst A 192.0.2.1\nsecond TXT hello\n"
COPIED = zone_text("example.net.", 2, "www A 192.0.2.2\n@ MX 10 www").replace("86400", "2000000000")


def serials(rig, *request):
    answers = answer_lines(rig.replies(transfer_request(*request)))
    return [int(line.split()[5]) for line in answers if " SOA " in line]


def test_its_zones_histories_and_secret_are_all_there(tmp_path):
    rig = Rig(tmp_path, zone_text(serial=5, records=FILED))
    shutil.copytree(STATE, rig.state_dir)
    primaries = (Remote(LOOPBACK, free_port()),)
    rig.specs.append(ZoneSpec(from_text("example.net."), None, primaries, allow_transfer=LOCAL))
    with rig:
        assert (rig.report.errors, rig.report.warnings) == ([], [])
        own, copy = rig.report.zones
        assert lines(own) == lines(parsed(zone_text(serial=7, records=UPDATED)))
        assert lines(copy) == lines(parsed(COPIED, "example.net."))
        assert serials(rig, 1) == [7, 1, 2, 2, 5, 5, 6, 6, 7, 7]
        assert serials(rig, 1, "example.net.") == [2, 1, 2, 2]
        rig.add("third")
        assert not rig.reload(zone_text(serial=20, records=FILED + "edit TXT x")).errors
        expected = zone_text(serial=20, records=UPDATED + "third A 192.0.2.1\nedit TXT x")
        assert lines(rig.restart().zones[0]) == lines(parsed(expected))
    assert kept_secret(rig.state_dir).hex() == (STATE / "cookie-secret").read_text().split()[-1]
