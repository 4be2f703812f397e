"""What is attached to a link, and taking Hairpin's part of that off."""

import errno
from collections.abc import Container
from dataclasses import dataclass

from hairpin.control.kernel import filters, privileges
from hairpin.control.kernel.claim import Claim, is_hairpins, program_name
from hairpin.control.kernel.errors import DatapathError
from hairpin.control.kernel.hazards import Hazard
from hairpin.control.kernel.libbpf import BpfError, Program, XdpMode, set_xdp
from hairpin.control.kernel.topology import Link


def refusal(error: OSError) -> str:
    """The kernel's own words, where it gave any."""
    if error.errno == errno.EPERM and (
        missing := privileges.shortfall(privileges.Capability.NET_ADMIN)
    ):
        return missing
    return error.reason if isinstance(error, BpfError) else str(error.strerror)


@dataclass(frozen=True)
class Occupants:
    link: Link
    claim: Claim | None
    foreign_filter: bool  # in the place of Hairpin's
    xdp: tuple[XdpMode, int] | None  # Hairpin's
    foreign_xdp: int | None

    def hazards(self) -> tuple[Hazard, ...]:
        found = []
        if self.foreign_xdp:
            name = " ".join(
                filter(None, (program_name(self.foreign_xdp), f"id {self.foreign_xdp}"))
            )
            text = f"another XDP program ({name}) is attached, and is left in place"
            found.append(Hazard(("native", "generic"), text, certain=True))
        if self.foreign_filter:
            text = "another filter has Hairpin's priority and handle, and is left in place"
            found.append(Hazard(("tc",), text, certain=True))
        return tuple(found)


def occupants(link: Link, known_xdp: Container[int] = ()) -> Occupants:
    label = filters.filter_label(link.index)
    claim = Claim.from_label(label)
    hooks = ((XdpMode.NATIVE, link.native_xdp), (XdpMode.GENERIC, link.generic_xdp))
    xdp = next(((mode, number) for mode, number in hooks if number), None)
    ours = xdp is not None and (xdp[1] in known_xdp or is_hairpins(xdp[1], claim))
    foreign = xdp[1] if xdp and not ours else link.offloaded_xdp
    foreign_filter = label is not None and claim is None
    return Occupants(link, claim, foreign_filter, xdp if ours else None, foreign)


def replace_xdp(
    index: int, old: tuple[XdpMode, int], new: Program | None, held: Program | None
) -> None:
    """Given the old program, the kernel makes sure that nothing else has taken its place."""
    mode, number = old
    if held is not None and held.id == number:
        set_xdp(index, new, mode, replacing=held)
    elif privileges.Capability.SYS_ADMIN in privileges.held() and program_name(number):
        with Program.by_id(number) as opened:
            set_xdp(index, new, mode, replacing=opened)
    else:
        set_xdp(index, new, mode, force=True)


def remove_filter(index: int, claim: Claim) -> None:
    filters.remove_filter(index)
    if claim.made_qdisc:
        filters.remove_qdisc_if_unused(index)


def vacate(found: Occupants, held: Program | None = None) -> None:
    """Remove whatever is Hairpin's. The caller holds the lock."""
    try:
        if found.xdp:
            replace_xdp(found.link.index, found.xdp, None, held)
        if found.claim:
            remove_filter(found.link.index, found.claim)
    except OSError as error:
        if error.errno != errno.ENODEV:
            problem = f"cannot remove Hairpin's programs: {refusal(error)}"
            raise DatapathError(f"{found.link.name}: {problem}") from None
