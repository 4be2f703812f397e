import json
import shutil
from pathlib import Path

import pytest
from scapy.layers.dns import DNS, DNSQR
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q, Ether
from scapy.utils import rdpcap, wrpcap
from typer.testing import CliRunner

from hairpin.fpga_model.cli import app
from support.fpga_zones import large_text, plain_text

LINK = Ether(src="02:00:00:00:00:02", dst="02:00:00:00:00:01")
V4 = IP(src="198.51.100.7", dst="192.0.2.53")
V6 = IPv6(src="2001:db8:1::7", dst="2001:db8::53")
QUERY = DNS(id=9, qd=DNSQR(qname="MaIl.example.org", qtype="A"))


@pytest.fixture
def fpga(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "zone").write_text(plain_text())
    (tmp_path / "next").write_text(plain_text(serial=2).replace("192.0.2.2\n", "192.0.2.99\n"))
    return lambda line: CliRunner().invoke(app, line.split(), catch_exceptions=False)


@pytest.mark.usefixtures("verilator")
def test_simulate_splits_a_capture_between_wire_and_host(fpga):
    other = LINK / V4 / TCP(dport=53)
    tagged = LINK / Dot1Q(vlan=5) / V6 / UDP(sport=4000, dport=53) / QUERY
    wrpcap("in.pcap", [LINK / V4 / UDP(sport=4000, dport=53) / QUERY, other, tagged])
    result = fpga(
        "simulate zone --address 192.0.2.53 --address [2001:db8::53]:53 "
        "--in in.pcap --out wire.pcap --host host.pcap --json"
    )
    report = json.loads(result.stdout)
    assert (report["simulator"], report["answered"], report["to_host"]) == ("verilator", 2, 1)
    latency = report["latency_cycles"]
    assert 0 < latency["min"] <= latency["median"] <= latency["max"] <= 64
    wire = rdpcap("wire.pcap")
    assert [(p[DNS].id, p[DNS].an[0].rdata) for p in wire] == [(9, "192.0.2.2")] * 2
    assert wire[1][Dot1Q].vlan == 5
    assert [bytes(packet) for packet in rdpcap("host.pcap")] == [bytes(other)]


@pytest.mark.usefixtures("verilator")
def test_simulate_applies_an_update_under_traffic(fpga):
    wrpcap("in.pcap", [bytes(LINK / V4 / UDP(sport=4000, dport=53) / QUERY)] * 600, linktype=1)
    assert not fpga(
        "simulate zone --update next --address 192.0.2.53 --in in.pcap --out o"
    ).exit_code
    wire = rdpcap("o")
    assert [wire[n][DNS].an[0].rdata for n in (0, -1)] == ["192.0.2.2", "192.0.2.99"]


def test_without_verilator_amaranth_runs_a_workload_from_the_zone(fpga, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", "")
    result = fpga("simulate zone --queries 4 --vcd waves.vcd")
    assert "in Amaranth" in result.stdout and "Received    4 frames" in result.stdout
    assert "tx_tvalid" in (tmp_path / "waves.vcd").read_text()


def test_verilog_writes_every_file_that_the_design_reads(fpga, tmp_path):
    assert not fpga("verilog zone --address 192.0.2.53 --update next -o out").exit_code
    out = tmp_path / "out"
    design = (out / "hairpin.v").read_text()
    assert design.count("$readmemh") == len(list(out.glob("*.hex"))) == 11
    assert all(f'$readmemh("{image.name}"' in design for image in out.glob("*.hex"))
    assert "write 80 350200c0\n" in (out / "setup.txt").read_text()
    assert (out / "update.txt").read_text().endswith("write 02 00000001\n")

    (out / "setup.txt").write_text("the user's notes")
    assert not fpga("verilog next -o out").exit_code
    assert [path.name for path in out.glob("*.txt")] == ["setup.txt"]


@pytest.mark.usefixtures("verilator")
def test_updates_follow_each_other_and_a_script_for_another_state_is_refused(fpga, monkeypatch):
    shutil.copytree(Path(__file__).with_name("zones"), ".", dirs_exist_ok=True)
    monkeypatch.setattr("hairpin.fpga_model.verilog.to_verilog", lambda geometry: "")  # it is slow
    for line in (
        "verilog version-1.zone --update version-2.zone -o one",
        "verilog version-2.zone --update version-3.zone -o two",
    ):
        assert not fpga(line).exit_code
    assert fpga("update one version-3.zone").stdout == "one/update-2.txt\n"
    names = ("www", "a", "b")
    asked = [LINK / V4 / UDP(sport=4000) / DNS(qd=DNSQR(qname=f"{n}.example.org")) for n in names]
    wrpcap("in.pcap", list(map(bytes, asked)) * 150, linktype=1)
    start = "simulate version-1.zone --address 192.0.2.53 --in in.pcap --script one/update.txt"
    assert not fpga(f"{start} --script one/update-2.txt --out o").exit_code
    addresses = [packet[DNS].an[0].rdata for packet in rdpcap("o")[-3:]]
    assert addresses == ["192.0.2.1", "192.0.2.2", "192.0.2.3"]
    refused = fpga(f"{start} --script two/update.txt")
    assert refused.exit_code == 1 and "does not hold the version" in refused.stderr

    Path("blank").write_bytes(bytes(4096))
    refused = fpga("run one/update.txt --device blank --offset 0x400")
    assert refused.exit_code == 1 and "not Hairpin's design" in refused.stderr
    assert not any(Path("blank").read_bytes())


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("simulate large --slots 512", 1, "1,114 slots where the design has 512 (602 too many)"),
        ("verilog large --entries 1000", 1, "entries where the design has 1,000 (4 too many)"),
        ("synth --template-bytes 4000000", 1, "RAM blocks where the LFE5U-85F-8 has 208"),
        ("simulate missing", 1, "missing"),
        ("simulate zone zone", 1, "given twice"),
        ("simulate zone --address 192.0.2.1 --in zone", 1, "not a pcap"),
        ("simulate zone --out no/folder", 1, "no/folder: No such file or directory"),
        ("simulate zone --in next", 2, "needs --address"),
        ("simulate zone --out zone", 2, "would be overwritten"),
        ("simulate zone --address 192.0.2", 2, "not an IP address"),
        ("simulate zone --address 192.0.2.1:0", 2, "not a port"),
        ("simulate zone --width 96", 2, "one of 64, 128"),
        ("simulate zone --slots 1000", 2, "power of two"),
        ("simulate zone --mac 02:00:00:00:00:01@4095", 2, "not a MAC"),
        ("simulate zone --own 10.0.0.1/8", 2, "host bits"),
        ("simulate zone --cookie-secret zone", 1, "32 hexadecimal digits"),
        ("simulate zone --script zone", 1, "not a register script in format 2"),
        ("update . zone", 1, "has no state.json"),
        ("follow . example.org --server ::1", 2, "either --device or --simulate"),
        ("follow . example.org --server ::1 --device zone", 2, "needs --address and --mac"),
        ("simulate zone --clock nan", 2, "--clock"),
    ],
)
def test_bad_input_is_named(fpga, tmp_path, line, status, message):
    (tmp_path / "large").write_text(large_text(1000))
    result = fpga(line)
    assert result.exit_code == status
    assert message in result.stderr
