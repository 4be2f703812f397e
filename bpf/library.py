"""Addresses in the form that the packet path takes."""

from ipaddress import IPv4Address, IPv6Address


def address_bytes(address: IPv4Address | IPv6Address) -> bytes:
    """The 16 bytes by which the packet path knows an address."""
    return address.packed.rjust(6, b"\xff").rjust(16, b"\0")
