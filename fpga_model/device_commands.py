"""The `fpga` commands that change what a device holds."""

import signal
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import dns.exception
import dns.name
import typer

from . import accesses, bridge, devices, driver, options
from .follower import Follower, on_this_host
from .server import Server, read_key, read_secret
from .settings import Settings
from .state import read_state, write_state
from .synthesis import TARGET_MHZ
from .zone_files import ZONE_HELP, read_zones

_Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder that `verilog` wrote.")]
_DEVICE_HELP = "The file to map: a PCI resourceN, or a UIO device."
_Offset = Annotated[
    int, typer.Option(parser=options.number, metavar="BYTES", help="Where its registers start.")
]
_LEAST_LEASE = 5  # seconds


def update(
    folder: _Folder, zones: Annotated[list[str], typer.Argument(metavar="ZONE...", help=ZONE_HELP)]
) -> None:
    """Write the script that follows the folder's last one, and serves exactly these zones."""
    with options.reported():
        live, count = read_state(folder)
        contents = options.contents_of(list(read_zones(zones).values()), {})
        after, writes = live.updated(options.fitted(contents, live.geometry))
        path = folder / f"update-{count + 1}.txt"
        path.write_text(accesses.to_text(driver.update(live, writes)))
        write_state(folder, after, count + 1)
    typer.echo(path)


def run(
    scripts: Annotated[list[Path], typer.Argument(metavar="SCRIPT...", help="In order.")],
    device: Annotated[Path, typer.Option(metavar="FILE", help=_DEVICE_HELP)],
    offset: _Offset = 0,
) -> None:
    """Run register scripts on a device. One that does not fit its state is refused."""
    with options.reported():
        steps = [step for path in scripts for step in accesses.read_script(path)]
        with devices.mapped(device, offset) as registers:
            driver.perform(registers, steps)


def follow(
    folder: _Folder,
    zones: Annotated[list[str], typer.Argument(metavar="ORIGIN...", help="The zones' names.")],
    server: Annotated[str, typer.Option(metavar="ADDR[:PORT]", help="It must allow AXFR.")],
    key: Annotated[Path | None, typer.Option(metavar="FILE", help="A TSIG key for that.")] = None,
    device: Annotated[Path | None, typer.Option(metavar="FILE", help=_DEVICE_HELP)] = None,
    offset: _Offset = 0,
    simulate: Annotated[
        str | None,
        typer.Option(metavar="ADDR:PORT", help="Drive the simulator instead, and ask it here."),
    ] = None,
    addresses: options.Addresses = None,
    macs: options.Macs = None,
    own: options.Own = None,
    cookie_secret: options.CookieSecret = None,
    all_zones: Annotated[
        bool, typer.Option("--all-zones", help="The server has no others: refuse other names.")
    ] = False,
    interval: Annotated[
        float,
        typer.Option(min=0.05, max=60, callback=options.finite, help="Seconds between SOA checks."),
    ] = 1,
    clock: options.Clock = TARGET_MHZ,
    drop: options.Drop = False,
    mtu: options.Mtu = 1500,
) -> None:
    """Keep a device's answers those of a running server, until interrupted."""
    if (device is None) == (simulate is None):
        raise typer.BadParameter("give either --device or --simulate")
    if device and not (addresses and macs):
        raise typer.BadParameter(
            "--device needs --address and --mac, to tell which frames are ours"
        )
    if simulate and (addresses or macs):
        raise typer.BadParameter(
            "--simulate makes its own frames, so it takes no --address or --mac"
        )
    try:
        origins = list(dict.fromkeys(map(dns.name.from_text, zones)))
    except dns.exception.DNSException as error:
        raise typer.BadParameter(str(error), param_hint="ORIGIN") from None
    source, asked = options.endpoint(server, "--server"), options.listeners(addresses or ())
    given = options.settings(asked or (bridge.LISTENER,), macs, own, mtu=mtu, drop=drop)

    def settings() -> Settings:
        secret = read_secret(cookie_secret) if cookie_secret else None
        current = replace(given, cookie_secret=secret, partial=not all_zones)
        return on_this_host(current) if device else current

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with options.reported(), ExitStack() as stack, suppress(KeyboardInterrupt):
        tables, _ = read_state(folder)
        primary = Server(*source, read_key(key) if key else None)
        if cookie_secret:
            read_secret(cookie_secret)
        registers: driver.Device
        wait: Callable[[float], None]
        if device:
            registers, wait = stack.enter_context(devices.mapped(device, offset)), time.sleep
        else:
            address, port = options.endpoint(simulate or "", "--simulate")
            family = socket.AF_INET if address.version == 4 else socket.AF_INET6
            endpoint = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            endpoint.bind((str(address), port))
            registers = stack.enter_context(devices.simulated(tables))
            wait = partial(bridge.relay, endpoint, registers)
        lease = max(_LEAST_LEASE, round(3 * interval))
        host = driver.Driver(registers, tables.geometry, given, round(clock * 1e6), lease)
        stack.callback(host.stop)
        follower = Follower(host, primary, origins, settings, partial(typer.echo, err=True))
        while True:
            follower.poll()
            wait(interval)
