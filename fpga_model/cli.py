"""`hairpin fpga`."""

import json
import secrets
import tempfile
import time
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from . import accesses, bench, device_commands, driver, measure, options, pcap, workload
from .server import read_secret
from .settings import set_up
from .simulators import Engine
from .state import write_state
from .synthesis import TARGET_MHZ, synthesize, tables_fit
from .verilog import export
from .zone_files import ZONE_HELP

app = typer.Typer(
    help="Simulate, export, synthesize or drive the hardware.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
)

_Zones = Annotated[list[str], typer.Argument(metavar="ZONE...", help=ZONE_HELP)]
_AnyZones = Annotated[list[str] | None, typer.Argument(metavar="[ZONE]...", help=ZONE_HELP)]
_EXAMPLE_ADDRESS = "192.0.2.53"
_QUERIES = {Engine.VERILATOR: 10_000, Engine.AMARANTH: 200}


def _file(flag: str, what: str) -> object:
    return typer.Option(flag, metavar="FILE", help=what)


@app.command()
def simulate(
    zones: _Zones,
    addresses: options.Addresses = None,
    received: Annotated[
        Path | None, _file("--in", "Frames from the wire. Default: queries made from the zones.")
    ] = None,
    wire: Annotated[Path | None, _file("--out", "Write what leaves on the wire.")] = None,
    host: Annotated[Path | None, _file("--host", "Write what goes to the host.")] = None,
    from_host: Annotated[Path | None, _file("--from-host", "Frames that the host sends.")] = None,
    vcd: Annotated[Path | None, _file("--vcd", "Write every signal's waveform.")] = None,
    as_json: options.Json = False,
    queries: Annotated[
        int | None, typer.Option(min=1, max=10**7, help="How many to make without --in.")
    ] = None,
    updates: options.Updates = None,
    simulator: Annotated[Engine, typer.Option(help="auto prefers Verilator.")] = Engine.AUTO,
    scripts: Annotated[
        list[Path] | None, _file("--script", "Run it while the frames flow. Repeatable.")
    ] = None,
    cookie_secret: options.CookieSecret = None,
    clock: options.Clock = TARGET_MHZ,
    line_rate: Annotated[
        float, typer.Option(min=1, max=800, callback=options.finite, help="In Gb/s.")
    ] = 10,
    macs: options.Macs = None,
    own: options.Own = None,
    no_cookies: options.NoCookies = False,
    nsid: options.Nsid = None,
    drop: options.Drop = False,
    udp_size: options.UdpSize = 1400,
    mtu: options.Mtu = 1500,
    width: options.Width = 64,
    slots: options.Slots = None,
    name_bytes: options.NameBytes = None,
    entries: options.Entries = None,
    template_bytes: options.TemplateBytes = None,
    gaps: options.Gaps = None,
    cuts: options.Cuts = None,
    axi_lite: options.AxiLite = False,
) -> None:
    """Send frames through the design back to back, cycle by cycle."""
    if received and not addresses:
        raise typer.BadParameter("--in needs --address, to tell which frames are ours")
    if received and queries:
        raise typer.BadParameter("--queries makes a workload, so it cannot go with --in")
    inputs = [received, from_host, cookie_secret, *(scripts or ())]
    inputs += map(options.zone_path, [*zones, *(updates or ())])
    options.check_apart(inputs, [wire, host, vcd])
    listeners = options.listeners(addresses or [_EXAMPLE_ADDRESS])
    settings = options.settings(
        listeners,
        macs,
        own,
        mtu=mtu,
        drop=drop,
        udp_size=udp_size,
        nsid=nsid,
        no_cookies=no_cookies,
    )
    link = measure.Link(clock, line_rate)
    with options.reported():
        engine = simulator.resolved()
        secret = read_secret(cookie_secret) if cookie_secret else secrets.token_bytes(16)
        settings = replace(settings, cookie_secret=secret)
        steps = [step for path in scripts or () for step in accesses.read_script(path)]
        warn = partial(typer.echo, err=True)
        frames, hosts = (
            pcap.read_frames(path, warn) if path else [] for path in (received, from_host)
        )
        design = options.design(
            *(zones, updates or (), width, len(listeners), axi_lite),
            slots=slots,
            name_bytes=name_bytes,
            entries=entries,
            template_bytes=template_bytes,
            gaps=gaps,
            cuts=cuts,
        )
        for path in filter(None, (wire, host, vcd)):
            path.open("ab").close()  # fail now rather than after the simulation
        if not received:
            count = queries or _QUERIES[Engine.AMARANTH if vcd else engine]
            frames = workload.from_zones(design.zones, listeners, count)
        traffic = bench.Traffic(
            frames, hosts, design.update + steps, rx=link.pace, tx=link.pace, now=int(time.time())
        )
        run = bench.simulate(design.tables, settings, traffic, engine, vcd)
        for output, passed in ((wire, run.wire), (host, run.host)):
            if output:
                timed = ((round(link.nanoseconds(each.first)), each.frame) for each in passed)
                pcap.write_frames(output, timed)
        report = measure.report(design.tables, settings, run, link, engine)
    typer.echo(json.dumps(report, indent=2) if as_json else measure.describe(report))


@app.command()
def verilog(
    zones: _AnyZones = None,
    folder: Annotated[
        Path, typer.Option("--output", "--out", "-o", metavar="DIR", help="The folder to write.")
    ] = Path("hairpin-fpga"),
    addresses: options.Addresses = None,
    updates: options.Updates = None,
    macs: options.Macs = None,
    own: options.Own = None,
    no_cookies: options.NoCookies = False,
    nsid: options.Nsid = None,
    drop: options.Drop = False,
    udp_size: options.UdpSize = 1400,
    mtu: options.Mtu = 1500,
    width: options.Width = 64,
    slots: options.Slots = None,
    name_bytes: options.NameBytes = None,
    entries: options.Entries = None,
    template_bytes: options.TemplateBytes = None,
    gaps: options.Gaps = None,
    cuts: options.Cuts = None,
    axi_lite: options.AxiLite = False,
) -> None:
    """Write the design, its memory images, and scripts of register writes."""
    listeners = options.listeners(addresses or ())
    settings = options.settings(
        listeners,
        macs,
        own,
        mtu=mtu,
        drop=drop,
        udp_size=udp_size,
        nsid=nsid,
        no_cookies=no_cookies,
    )
    with options.reported():
        design = options.design(
            *(zones or (), updates or (), width, len(listeners), axi_lite),
            slots=slots,
            name_bytes=name_bytes,
            entries=entries,
            template_bytes=template_bytes,
            gaps=gaps,
            cuts=cuts,
        )
        paths = export(design.tables, folder)
        for path in (folder / "setup.txt", *folder.glob("update*.txt")):
            if path.is_file() and path.read_bytes().startswith(accesses.SCRIPT_HEADING.encode()):
                path.unlink()  # it was made for another design
        geometry = design.tables.geometry
        setting_up: list[accesses.Step] = []
        if listeners:
            setting_up = [*driver.identify(geometry), *set_up(geometry, settings)]
        for name, steps in (("setup.txt", setting_up), ("update.txt", design.update)):
            if steps:
                paths.append(folder / name)
                paths[-1].write_text(accesses.to_text(steps))
        paths.append(write_state(folder, design.final, 1 if design.update else 0))
    if listeners and not macs:
        typer.echo("warning: without --mac, setup.txt answers frames for any MAC or VLAN", err=True)
    typer.echo("\n".join(map(str, paths)))


@app.command()
def synth(
    zones: _AnyZones = None,
    folder: Annotated[
        Path | None,
        typer.Option("--output", "--out", "-o", metavar="DIR", help="Keep the netlist and logs."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**31 - 1, help="For the placer.")] = 1,
    as_json: options.Json = False,
    width: options.Width = 64,
    slots: options.Slots = None,
    name_bytes: options.NameBytes = None,
    entries: options.Entries = None,
    template_bytes: options.TemplateBytes = None,
    gaps: options.Gaps = None,
    cuts: options.Cuts = None,
    axi_lite: options.AxiLite = False,
) -> None:
    """Synthesize, place and route for a Lattice ECP5-85F. This takes minutes."""
    with options.reported(), ExitStack() as stack:
        design = options.design(
            *(zones or (), (), width, 0, axi_lite, tables_fit),
            slots=slots,
            name_bytes=name_bytes,
            entries=entries,
            template_bytes=template_bytes,
            gaps=gaps,
            cuts=cuts,
        )
        folder = folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        result = synthesize(design.tables, folder, seed, lambda s: typer.echo(s, err=True))
    typer.echo(json.dumps(asdict(result), indent=2) if as_json else result.describe())


for _command in (device_commands.update, device_commands.run, device_commands.follow):
    app.command()(_command)
