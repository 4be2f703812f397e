import subprocess

import pytest

from hairpin.fpga_model import driver
from hairpin.fpga_model.bench import simulate
from hairpin.fpga_model.simulators import Engine
from hairpin.fpga_model.verilog import export
from support.fpga_frames import SETTINGS, FrameMaker
from support.fpga_reference import contents_of, rough

pytestmark = pytest.mark.usefixtures("verilator")


def test_it_passes_lint_with_no_warning_turned_off(tables, tmp_path):
    design = export(tables, tmp_path)[0]
    assert "lint_off" not in design.read_text()
    done = subprocess.run(["verilator", "--lint-only", design], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_every_output_equals_amaranths_in_every_cycle(zones, tables):
    frames = [
        sample.frame for sample in FrameMaker(zones, 6).samples(70) if len(sample.frame) < 400
    ]
    _, writes = tables.updated(contents_of(zones[:1]))
    accesses = list(driver.update(tables, writes[::9]))
    traffic = rough(frames, 0, from_host=frames[:10], accesses=accesses)
    traces = {Engine.AMARANTH: [], Engine.VERILATOR: []}
    for engine, trace in traces.items():
        run = simulate(tables, SETTINGS, traffic, engine, watch=trace.append)
        assert len(run.wire) > 30 and len(run.host) > 10
    assert traces[Engine.AMARANTH] == traces[Engine.VERILATOR]
