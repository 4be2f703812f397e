"""What `hairpin doctor` finds. It loads the programs, but attaches nothing and changes nothing."""

import platform
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from hairpin.compiler.store.layout import CHUNK, MAX_BODY
from hairpin.control.kernel import libbpf, privileges
from hairpin.control.kernel.claim import InUse, live_daemon
from hairpin.control.kernel.errors import DatapathError
from hairpin.control.kernel.features import XdpFeature, driver_of, offloads, xdp_features
from hairpin.control.kernel.filters import earlier_filters
from hairpin.control.kernel.hazards import hazards, modes_to_try, titled
from hairpin.control.kernel.links import interface_addresses, interface_index
from hairpin.control.kernel.occupants import Occupants, occupants
from hairpin.control.kernel.programs import Maps, Programs, explain, kernel_age_warning
from hairpin.control.kernel.routing import route_check_note
from hairpin.control.kernel.topology import Link, read_links

_LARGEST_NATIVE_MTU = 3498  # a 4 KiB page less XDP's headroom, the skb's tail and the headers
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
        yield from _check_link(links[index])
        found = occupants(links[index])
        yield from _check_programs(found, earlier_filters(index))
        yield from _check_modes(found, links)
    except (DatapathError, OSError) as error:
        subject = "attached" if isinstance(error, InUse) else "interface"
        yield Finding(Level.FAIL, subject, str(error))


def _check_link(link: Link) -> Iterator[Finding]:
    driver = driver_of(link)
    features = xdp_features(link)
    if features is None:
        yield Finding(Level.OK, "driver", f"{driver}; only attaching can tell if it has native XDP")
    elif XdpFeature.BASIC in features:
        yield Finding(Level.OK, "driver", f"{driver}, with native XDP")
    else:
        advice = "a card whose driver has it answers faster"
        yield Finding(Level.WARN, "driver", f"{driver}, without native XDP; {advice}")

    if not link.carrier:
        advice = f"run `ip link set {link.name} up`, and check the other end"
        yield Finding(Level.WARN, "link", f"down; {advice}")
    if addresses := interface_addresses(link.name):
        yield Finding(Level.OK, "addresses", ", ".join(map(str, addresses)))
    else:
        yield Finding(Level.WARN, "addresses", "none; add one, or give `serve` --listen")

    lower = f"run `ip link set {link.name} mtu 1500`"
    if link.mtu > _LARGEST_NATIVE_MTU and (features is None or XdpFeature.BASIC in features):
        text = f"{link.mtu}; most drivers refuse native XDP above {_LARGEST_NATIVE_MTU}; {lower}"
        yield Finding(Level.WARN, "mtu", text)
    elif link.mtu < MAX_BODY + _IPV4_AND_UDP:
        yield Finding(Level.OK, "mtu", f"{link.mtu}; replies that do not fit are truncated")
    else:
        yield Finding(Level.OK, "mtu", str(link.mtu))

    on = offloads(link)
    states = ", ".join(
        f"{short} {'on' if name in on else 'off'}" for name, short in _OFFLOADS.items()
    )
    if merging := [_OFFLOADS[name] for name in ("rx-lro", "rx-gro-hw") if name in on]:
        command = f"ethtool -K {link.name} {' '.join(f'{each} off' for each in merging)}"
        text = f"{states}; some drivers refuse native XDP until `{command}`"
        yield Finding(Level.WARN, "offloads", text)
    else:
        yield Finding(Level.OK, "offloads", states)

    if route_check_note({link.index: link}, [link.index]):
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
        advice = f"if it is not needed, run `ip link set {found.link.name} xdp off`"
        yield Finding(Level.WARN, "attached", f"XDP program {found.foreign_xdp}; {advice}")
    if not (found.claim or found.xdp or earlier or found.foreign_xdp or found.foreign_filter):
        yield Finding(Level.OK, "attached", "no XDP program and no earlier ingress filter")


def _check_modes(found: Occupants, links: Mapping[int, Link]) -> Iterator[Finding]:
    risks = (*found.hazards(), *hazards(found.link, links))
    modes, _ = modes_to_try("auto", risks)
    features = xdp_features(found.link)
    if "native" in modes and features is not None and XdpFeature.BASIC not in features:
        modes.remove("native")
    for risk in risks:
        yield Finding(Level.WARN, "mode", f"no {titled(risk.modes)}: {risk.text}")
    if modes:
        order = ", then ".join(titled([mode]) for mode in modes)
        yield Finding(Level.OK, "mode", f"auto tries {order}")
    else:
        yield Finding(Level.FAIL, "mode", "only the userspace tier can serve this interface")
