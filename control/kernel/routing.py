"""What `check_route` needs of the host, as advice that is safe to paste."""

import shlex
from collections.abc import Iterable
from pathlib import Path

from hairpin.control.kernel.topology import Links, routed_by_advertisement

_SETTINGS = Path("/proc/sys")


def route_check_note(links: Links, devices: Iterable[int]) -> str | None:
    """bpf_fib_lookup refuses to look on an interface that does not forward."""
    names = [links[index].name for index in dict.fromkeys(devices) if index in links]
    ipv4, ipv6 = (
        [name for name in names if _value(family, name, "forwarding") == "0"]
        for family in ("ipv4", "ipv6")
    )
    if not ipv4 and not ipv6:
        return None
    # Turning IPv6 forwarding on anywhere deletes the advertised default routes of every interface
    # whose accept_ra is not 2 (rt6_purge_dflt_routers), and a forwarding one takes no more.
    learning = [links[index].name for index in routed_by_advertisement() if index in links]
    changes = [
        *(
            f"{_key('ipv6', name, 'accept_ra')}=2"
            for name in dict.fromkeys((*ipv6, *learning) if ipv6 else ())
            if _value("ipv6", name, "accept_ra") == "1"
        ),
        *(f"{_key('ipv4', name, 'forwarding')}=1" for name in ipv4),
        *(f"{_key('ipv6', name, 'forwarding')}=1" for name in ipv6),
    ]
    return (
        "check_route needs forwarding, and until it is on, queries go to the userspace tier; "
        "this turns routing on, so have the firewall drop forwarded traffic first: "
        f"`{shlex.join(['sysctl', '-w', *changes])}`"
    )


def _key(family: str, name: str, setting: str) -> str:
    """With slashes, since a VLAN's name may hold a dot."""
    return f"net/{family}/conf/{name}/{setting}"


def _value(family: str, name: str, setting: str) -> str | None:
    try:
        return (_SETTINGS / _key(family, name, setting)).read_text().strip()
    except OSError:
        return None
