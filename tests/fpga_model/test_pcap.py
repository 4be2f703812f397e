import bz2
import gzip
import lzma
import struct

import pytest
from scapy.layers.l2 import Ether
from scapy.utils import RawPcapReader, wrpcap, wrpcapng

from hairpin.fpga_model.errors import FpgaError
from hairpin.fpga_model.pcap import read_frames, write_frames

FRAMES = [bytes(range(length)) for length in (14, 61, 200)]
WRITERS = {
    "little": wrpcap,
    "big": lambda path, packets: wrpcap(path, packets, endianness=">"),
    "nanoseconds": lambda path, packets: wrpcap(path, packets, nano=True),
    "pcapng": wrpcapng,
}


@pytest.mark.parametrize("writer", WRITERS)
def test_reads_what_scapy_writes_and_names_a_cut(tmp_path, writer):
    path = tmp_path / "in.pcap"
    WRITERS[writer](str(path), [Ether(frame) for frame in FRAMES])
    assert read_frames(path) == FRAMES
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(FpgaError, match="cut short or damaged after 2 frames"):
        read_frames(path)


def test_scapy_reads_what_is_written(tmp_path):
    write_frames(tmp_path / "out.pcap", [(10**9 + 64, frame) for frame in FRAMES])
    with RawPcapReader(str(tmp_path / "out.pcap")) as reader:
        assert [(data, m.sec, m.usec) for data, m in reader] == [(f, 1, 64) for f in FRAMES]


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
@pytest.mark.parametrize("writer", ["little", "pcapng"])
def test_a_compressed_capture_is_read_whatever_its_name(tmp_path, packer, writer):
    path = tmp_path / "in"
    WRITERS[writer](str(path), [Ether(frame) for frame in FRAMES])
    path.write_bytes(packer.compress(path.read_bytes()))
    assert read_frames(path) == FRAMES
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(FpgaError, match="compressed data is cut short"):
        read_frames(path)


def test_frames_of_an_interface_that_is_not_ethernet_are_left_out(tmp_path):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack(f"<II{len(body)}sI", kind, len(body) + 12, body, len(body) + 12)

    data = block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))
    data += b"".join(block(1, struct.pack("<HHI", link, 0, 0)) for link in (113, 1))
    for interface, frame in zip((1, 0, 1), FRAMES, strict=True):
        data += block(6, struct.pack("<I8xII", interface, len(frame), len(frame)) + frame)
    (tmp_path / "in").write_bytes(data)
    warnings = []
    assert read_frames(tmp_path / "in", warnings.append) == FRAMES[::2]
    assert len(warnings) == 1 and "left out 1 frames" in warnings[0]


def test_other_links_and_other_files_are_refused(tmp_path):
    path = tmp_path / "in.pcap"
    wrpcap(str(path), FRAMES, linktype=113)
    with pytest.raises(FpgaError, match="link type 113 is not Ethernet"):
        read_frames(path)
    path.write_text("")
    with pytest.raises(FpgaError, match="not a pcap"):
        read_frames(path)
