"""The table of cases over a real veth pair, against the real server in each mode."""

import socket
import subprocess

import pytest

from hairpin.control.lab.network import Lab
from support import cases, frames
from support.server import Server
from support.shared import needs_root
from support.tiers import make_query

ETH_P_ALL = 3
HEADERS = {4: 42, 6: 62}


def exchange(wire, frame, family):
    wire.send(frame)
    while True:
        reply = wire.recv(2048)
        if reply[HEADERS[family] - 8 :][:4] == (53).to_bytes(2) + frames.CLIENT_PORT.to_bytes(2):
            return reply


@needs_root
@pytest.mark.parametrize(
    ("mode", "tier"),
    [("native", "xdp"), ("generic", "xdp"), ("tc", "tc"), ("userspace", "userspace")],
)
def test_every_mode_gives_the_same_messages(tmp_path, tiers, mode, tier):
    tiers.serve(*cases.ZONES)
    files = [tmp_path / f"{number}.zone" for number in range(len(cases.ZONES))]
    for file, text in zip(files, cases.ZONES, strict=True):
        file.write_text(text)
    with (
        Lab() as lab,
        Server(tmp_path, *files, "--mode", mode, lab=lab) as server,
        lab.client.open_socket(socket.AF_PACKET, socket.SOCK_RAW) as wire,
    ):
        with lab.client.entered():
            wire.bind((lab.client.interface, ETH_P_ALL))
        wire.settimeout(30)
        from_kernel = 0
        for case in cases.CASES.values():
            query = make_query(cases.spelt(case.name), case.rdtype, case.size)
            expected = tiers.userspace(query)
            for family in (4, 6):
                # The padding gives native XDP the room that a driver's page would.
                frame = exchange(wire, frames.query_frame(query, family).ljust(1400, b"\0"), family)
                assert frame[HEADERS[family] :] == expected.wire
                cases.check(case, query, frame[HEADERS[family] :])
                if expected.from_kernel and tier != "userspace":
                    assert frame == frames.reply_frame(expected.wire, family)
                from_kernel += expected.from_kernel
        answered = server.client.stats()["answered"]
        assert sum(answered.values()) == 2 * len(cases.CASES)
        assert answered[tier] == (from_kernel if tier != "userspace" else 2 * len(cases.CASES))

        dig = lab.client.command(
            "dig", "+tries=1", "+time=30", f"@{lab.server.ipv4}", "www.example.org"
        )
        output = subprocess.run(dig, capture_output=True, text=True, check=True).stdout
        assert "192.0.2.80" in output
        assert "(good)" in output  # the cookie
        by_userspace = server.client.stats()["answered"]["userspace"] - answered["userspace"]
        assert by_userspace == (tier == "userspace")
