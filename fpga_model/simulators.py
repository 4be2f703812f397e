"""Running a stimulus against the design: in Amaranth, or as exported Verilog in Verilator."""

import contextlib
import ctypes
import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from enum import StrEnum
from importlib.metadata import version
from pathlib import Path
from typing import Any

from amaranth import Cat, Const, Module, Signal
from amaranth.sim import Simulator

from .errors import FpgaError
from .geometry import Geometry
from .pins import Pins, Stimulus, size
from .rtl.top import Hairpin
from .tables import Tables
from .verilog import TOP, to_verilog, write_images

PERIOD_PS = 6400  # in waveforms


class Engine(StrEnum):
    AUTO = "auto"
    VERILATOR = "verilator"
    AMARANTH = "amaranth"

    def resolved(self) -> "Engine":
        missing = [tool for tool in ("verilator", "make", "g++") if not shutil.which(tool)]
        if self is Engine.VERILATOR and missing:
            raise FpgaError(f"simulating with Verilator needs {' and '.join(missing)} on the PATH")
        if self is Engine.AUTO:
            return Engine.AMARANTH if missing else Engine.VERILATOR
        return self


def run(engine: Engine, tables: Tables, stimulus: Stimulus, vcd: Path | None = None) -> None:
    """Start from power-up, with the memories holding `tables`."""
    chosen = _in_verilator if engine.resolved() is Engine.VERILATOR else _in_amaranth
    chosen(tables, stimulus, vcd)


def _in_amaranth(tables: Tables, stimulus: Stimulus, vcd: Path | None) -> None:
    top, pins = Hairpin(tables.geometry), Pins.of(tables.geometry)
    for table, memory in top.tables.items():
        memory.init = tables.words[table]
    m = Module()
    m.submodules[TOP] = top
    inputs, outputs = Signal(8 * size(pins.inputs)), Signal(8 * size(pins.outputs))
    for name, place in pins.inputs.items():
        m.d.comb += getattr(top, name).eq(inputs[8 * place.start : 8 * place.stop])
    wires = (getattr(top, name) for name in pins.outputs)
    m.d.comb += outputs.eq(Cat(Cat(wire, Const(0, -len(wire) % 8)) for wire in wires))

    async def bench(context: Any) -> None:
        with contextlib.suppress(StopIteration):
            driven = next(stimulus)
            while True:
                context.set(inputs, driven)
                await context.tick()
                driven = stimulus.send(context.get(outputs))

    simulator = Simulator(m)
    simulator.add_clock(PERIOD_PS * 1e-12)
    simulator.add_testbench(bench)
    with simulator.write_vcd(str(vcd)) if vcd else contextlib.nullcontext():
        simulator.run()


def _in_verilator(tables: Tables, stimulus: Stimulus, vcd: Path | None) -> None:
    with verilated(tables, vcd) as step, contextlib.suppress(StopIteration):
        driven = next(stimulus)
        while True:
            driven = stimulus.send(step(driven))


@contextlib.contextmanager
def verilated(tables: Tables, vcd: Path | None = None) -> Iterator[Callable[[int], int]]:
    """A function from the inputs for a clock edge to the outputs after it."""
    Engine.VERILATOR.resolved()
    pins = Pins.of(tables.geometry)
    library = ctypes.CDLL(str(_model(tables.geometry, traced=vcd is not None)))
    library.hp_open.restype = ctypes.c_void_p
    trace = os.fsencode(vcd.absolute()) if vcd else None
    with tempfile.TemporaryDirectory() as folder:
        write_images(tables, Path(folder))
        with contextlib.chdir(folder):  # where $readmemh looks
            model = ctypes.c_void_p(library.hp_open(trace))
    length, outputs = size(pins.inputs), ctypes.create_string_buffer(size(pins.outputs))

    def step(inputs: int) -> int:
        library.hp_step(model, inputs.to_bytes(length, "little"), outputs)
        return int.from_bytes(outputs.raw, "little")

    try:
        yield step
    finally:
        library.hp_close(model)


def _model(geometry: Geometry, traced: bool) -> Path:
    """The compiled model, from the cache if these sources have been built at this size before."""
    sources = sorted(Path(__file__).parent.glob("rtl/*.py"))
    sources += [Path(__file__).with_name(f"{n}.py") for n in ("formats", "geometry", "hashing")]
    sources.append(Path(__file__).with_name("verilog.py"))
    shim = _shim(Pins.of(geometry))
    verilator = subprocess.run(["verilator", "--version"], capture_output=True).stdout
    identity = repr((geometry, traced, shim, verilator, version("amaranth"))).encode()
    key = hashlib.sha256(b"".join([identity, *map(Path.read_bytes, sources)])).hexdigest()[:24]
    path = _cache() / f"{key}.so"
    with open(path.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            print("Building the design with Verilator, once for each size", file=sys.stderr)
            _build(geometry, traced, shim, path)
    return path


def _cache() -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hairpin" / "fpga"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FpgaError(
            f"cannot keep Verilator's build in {folder}: {error.strerror}; set XDG_CACHE_HOME"
        ) from None
    return folder


def _build(geometry: Geometry, traced: bool, shim: str, path: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / f"{TOP}.v").write_text(to_verilog(geometry))
        (folder / "shim.cpp").write_text(shim)
        command = [
            *("verilator", "--cc", "--exe", "--build", "-Wno-fatal", "--top-module", TOP),
            *("--x-initial", "0", "--output-split", "0", "-o", "model.so"),
            *("-CFLAGS", "-fPIC", "-LDFLAGS", "-shared"),
            *("-MAKEFLAGS", "OPT_FAST=-Og OPT_GLOBAL=-O0 VM_PARALLEL_BUILDS=0"),
            *(["--trace"] if traced else []),
            *(f"{TOP}.v", "shim.cpp"),
        ]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise FpgaError(
                f"Verilator could not build the design; try --simulator amaranth\n"
                f"{done.stderr.strip()[-1500:]}"
            )
        partial = path.with_suffix(".part")
        shutil.copy(folder / "obj_dir" / "model.so", partial)
        partial.replace(path)


def _shim(pins: Pins) -> str:
    loads = (f"memcpy(&top.{n}, in + {at.start}, {len(at)});" for n, at in pins.inputs.items())
    stores = (f"memcpy(out + {at.start}, &top.{n}, {len(at)});" for n, at in pins.outputs.items())
    return (
        _SHIM.replace("@LOADS@", "\n".join(loads))
        .replace("@STORES@", "\n".join(stores))
        .replace("@HALF_PERIOD@", str(PERIOD_PS // 2))
    )


_SHIM = """
#include <cstring>
#include "Vhairpin.h"
#if VM_TRACE
#include "verilated_vcd_c.h"
#endif

struct Model {
    VerilatedContext context;
    Vhairpin top{&context};
#if VM_TRACE
    VerilatedVcdC vcd;
#endif
    void settle(int clock) {
        top.clk = clock;
        top.eval();
#if VM_TRACE
        vcd.dump(context.time());
#endif
        context.timeInc(@HALF_PERIOD@);
    }
};

extern "C" Model *hp_open(const char *vcd) {
    Model *model = new Model;
#if VM_TRACE
    model->context.traceEverOn(true);
    model->top.trace(&model->vcd, 99);
    model->vcd.open(vcd);
#endif
    model->top.eval();
    return model;
}

extern "C" void hp_step(Model *model, const char *in, char *out) {
    Vhairpin &top = model->top;
    @LOADS@
    model->settle(0);
    model->settle(1);
    @STORES@
}

extern "C" void hp_close(Model *model) {
    Verilated::threadContextp(&model->context);
    model->top.final();
    delete model;
}
"""
