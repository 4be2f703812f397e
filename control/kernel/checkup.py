"""What `hairpin doctor` finds. It loads the programs, but attaches nothing and changes nothing."""

import platform
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from shlex import quote

from hairpin.compiler.store.layout import CHUNK, MAX_BODY
from hairpin.control.kernel import drivers, libbpf, privileges
from hairpin.control.kernel.claim import InUse, live_daemon
from hairpin.control.kernel.errors import DatapathError
from hairpin.control.kernel.features import XdpFeature, driver_of, offloads, xdp_features
from hairpin.control.kernel.filters import earlier_filters
from hairpin.control.kernel.hazards import cautions, hazards, modes_to_try, titled
from hairpin.control.kernel.links import interface_addresses, interface_index
from hairpin.control.kernel.occupants import Occupants, occupants
from hairpin.control.kernel.programs import Maps, Programs, explain, kernel_age_warning
from hairpin.control.kernel.routing import route_check_note
from hairpin.control.kernel.topology import Link, Links, read_links

_IPV4_AND_UDP = 28
_OFFLOADS = {
    "rx-gro": "gro",
    "rx-lro": "lro",
    "rx-gro-hw": "rx-gro-hw",
    "rx-vlan-hw-parse": "rxvlan",
}


class Level(StrEnum):
    OK = "ok"
    WARN = "warn"  # it works, but could be faster or safer
    FAIL = "fail"  # the kernel would answer nothing


@dataclass(frozen=True)
class Finding:
    level: Level
    subject: str
    text: str


def check_machine() -> Iterator[Finding]:
    old = kernel_age_warning()
    yield Finding(Level.WARN if old else Level.OK, "kernel", old or f"Linux {platform.release()}")
    with suppress(OSError):
        if Path("/proc/sys/net/core/bpf_jit_enable").read_text().strip() == "0":
            yield Finding(Level.WARN, "jit", "off; run `sysctl net.core.bpf_jit_enable=1`")
    try:
        library = Finding(Level.OK, "libbpf", libbpf.version())
    except libbpf.BpfError as error:
        library = Finding(Level.FAIL, "libbpf", str(error))
    yield library
    if missing := privileges.shortfall():
        yield Finding(Level.FAIL, "capabilities", f"{missing}; --listen alone needs none")
    else:
        yield Finding(Level.OK, "capabilities", "enough to load and attach programs")
        if library.level is Level.OK:
            yield _load_programs()


def _load_programs() -> Finding:
    try:
        with Maps() as maps, maps.new_store(CHUNK) as store, Programs(maps, store) as programs:
            xdp, tc = (each.verified_instructions for each in (programs.xdp, programs.tc))
    except OSError as error:
        return Finding(Level.FAIL, "programs", explain(error))
    return Finding(Level.OK, "programs", f"verified: XDP in {xdp:,} steps, tc in {tc:,}")


def check_interface(name: str) -> Iterator[Finding]:
    try:
        index = interface_index(name)
        links = read_links()
        yield from _check_link(links[index], links)
        found = occupants(links[index])
        yield from _check_programs(found, earlier_filters(index))
        yield from _check_modes(found, links)
    except (DatapathError, OSError) as error:
        subject = "attached" if isinstance(error, InUse) else "interface"
        yield Finding(Level.FAIL, subject, str(error))


def _check_card(card: Link, prefix: str) -> Iterator[Finding]:
    driver, flags = driver_of(card), xdp_features(card)
    limits = drivers.LIMITS.get(driver)
    if flags is not None and XdpFeature.BASIC not in flags:
        why = f"it needs {limits.also}" if limits and limits.also else "tc answers, more slowly"
        yield Finding(Level.WARN, "driver", f"{prefix}{driver}, without native XDP; {why}")
        return
    has = "; only attaching can tell if it has native XDP" if flags is None else ", with native XDP"
    yield Finding(Level.OK, "driver", prefix + driver + has)
    if limits:
        largest = drivers.largest_mtu(driver, drivers.takes_multi_buffer(card))
        facts = [
            *([f"takes native XDP up to an MTU of {largest:,}"] if largest else []),
            *([f"needs {limits.queue_rule[0]}"] if limits.queue_rule else []),
            *([f"needs {limits.also}"] if limits.also else []),
            f"attaching {limits.attaching}",
            *["replacing the program drops the link, which a change of data never does"]
            * limits.replacing_drops_link,
        ]
        yield Finding(Level.OK, "limits", prefix + "; ".join(facts))


def _check_link(link: Link, links: Links) -> Iterator[Finding]:
    for card in drivers.cards_of(link, links):
        yield from _check_card(card, "" if card is link else f"{card.name}: ")
    # Once it is attached, the queues that a card reports include XDP's own.
    for text in () if link.native_xdp else drivers.obstacles(link, links):
        yield Finding(Level.WARN, "limits", text)

    if not link.up:
        yield Finding(Level.WARN, "link", f"down; run `ip link set dev {quote(link.name)} up`")
    elif not link.carrier:
        yield Finding(Level.WARN, "link", "no carrier; check the cable and the other end")
    if addresses := interface_addresses(link.name):
        yield Finding(Level.OK, "addresses", ", ".join(map(str, addresses)))
    else:
        yield Finding(Level.WARN, "addresses", "none; add one, or give `serve` --listen")

    small = "; replies that do not fit are truncated" * (link.mtu < MAX_BODY + _IPV4_AND_UDP)
    yield Finding(Level.OK, "mtu", f"{link.mtu}{small}")

    on = offloads(link)
    states = (f"{short} {'on' if name in on else 'off'}" for name, short in _OFFLOADS.items())
    yield Finding(Level.OK, "offloads", ", ".join(states))

    if route_check_note(links, [link.index]):
        yield Finding(Level.OK, "forwarding", "off, which matters only if check_route is set")


def _check_programs(found: Occupants, earlier: list[str]) -> Iterator[Finding]:
    if found.claim or found.xdp:
        mode = titled([found.xdp[0].name.lower() if found.xdp else "tc"])
        if (pid := live_daemon(found.link.index, found.claim)) is not None:
            yield Finding(Level.OK, "attached", f"Hairpin (process {pid}) answers from {mode}")
        else:
            advice = "`hairpin serve` takes over, and `hairpin stop` removes it"
            text = f"a dead Hairpin server still answers from {mode}; {advice}"
            yield Finding(Level.WARN, "attached", text)
    with suppress(libbpf.BpfError):
        earlier = [*(f"tcx program {n}" for n in libbpf.tcx_programs(found.link.index)), *earlier]
    if earlier:
        text = f"{', '.join(earlier)}: these run before Hairpin's tc program, but after XDP"
        yield Finding(Level.WARN, "attached", text)
    if found.foreign_xdp:
        # Not the command that removes it: it may be the host's firewall or load balancer.
        advice = f"`bpftool prog show id {found.foreign_xdp}` tells what it is"
        yield Finding(Level.WARN, "attached", f"XDP program {found.foreign_xdp}; {advice}")
    if not (found.claim or found.xdp or earlier or found.foreign_xdp or found.foreign_filter):
        yield Finding(Level.OK, "attached", "no XDP program and no earlier ingress filter")


def _check_modes(found: Occupants, links: Links) -> Iterator[Finding]:
    risks = (*found.hazards(), *hazards(found.link, links))
    modes, _ = modes_to_try("auto", risks)
    flags = [xdp_features(card) for card in drivers.cards_of(found.link, links)]
    if "native" in modes and any(
        each is not None and XdpFeature.BASIC not in each for each in flags
    ):
        modes.remove("native")
    for risk in risks:
        yield Finding(Level.WARN, "mode", f"no {titled(risk.modes)}: {risk.text}")
    if modes:
        order = ", then ".join(titled([mode]) for mode in modes)
        yield Finding(Level.OK, "mode", f"auto tries {order}")
        for text in cautions(found.link, links, modes[0]):
            yield Finding(Level.WARN, "mode", text)
    else:
        yield Finding(Level.FAIL, "mode", "only the userspace tier can serve this interface")
