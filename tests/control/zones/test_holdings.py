"""Changes to many zones at once."""

from concurrent.futures import ThreadPoolExecutor

import dns.message
import dns.rcode
import dns.update
import pytest

from hairpin.compiler.zone.name import from_text
from hairpin.control.transfer.service import ZoneService
from hairpin.control.zones.spec import ZoneSpec
from support.server import eventually, zone_text
from support.zones_rig import LOCAL, LOOPBACK

ORIGINS = [f"z{number}.test." for number in range(6)]


@pytest.mark.parametrize("culprit", [None, ORIGINS[3]])
def test_zones_that_change_together_share_a_flip_but_not_a_failure(tmp_path, culprit):
    flips = []

    def publish(zones):
        if not flips:  # it lasts until every change is waiting its turn
            eventually(lambda: all(zone.serial == 2 for zone in service.status()))
        serials = {zone.origin: zone.serial for zone in zones}
        if culprit and serials[from_text(culprit)] == 2:
            flips.append(flips[-1] if flips else {})
            raise OSError("no room")
        flips.append(serials)

    def update(origin):
        message = dns.update.UpdateMessage(origin)
        message.add("new", 60, "A", "192.0.2.1")
        (reply,) = service.handle(message.to_wire(), LOOPBACK, None)
        return dns.message.from_wire(reply).rcode()

    for origin in ORIGINS:
        (tmp_path / origin).write_text(zone_text(origin))
    with ZoneService(tmp_path, publish, None) as service, ThreadPoolExecutor(len(ORIGINS)) as pool:
        service.load([ZoneSpec(None, tmp_path / each, allow_update=LOCAL) for each in ORIGINS], ())
        rcodes = list(pool.map(update, ORIGINS))
    assert rcodes == [dns.rcode.SERVFAIL if each == culprit else 0 for each in ORIGINS]
    assert flips[-1] == {from_text(each): 1 if each == culprit else 2 for each in ORIGINS}
    assert culprit or len(flips) < len(ORIGINS)
