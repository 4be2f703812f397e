"""What a server is told to do, by its configuration file and its command line."""

from dataclasses import dataclass, field
from ipaddress import IPv6Address, ip_address
from pathlib import Path
from typing import NamedTuple

from hairpin.bpf.settings import DEFAULT_UDP_SIZE, RateLimit
from hairpin.control.zones.spec import Address, Key, ZoneSpec

MODES = ("auto", "native", "generic", "tc", "userspace")
MAX_TCP_CONNECTIONS = 10_000
# Each of these is fixed once privileges are dropped, threads started or programs attached.
NEED_RESTART = ("interfaces", "mode", "state_dir", "user", "workers", "metrics")


class Endpoint(NamedTuple):
    address: Address
    port: int

    def __str__(self) -> str:
        host = f"[{self.address}]" if self.address.version == 6 else self.address
        return f"{host}:{self.port}"

    @classmethod
    def from_text(cls, text: str, default_port: int | None = 53) -> "Endpoint":
        """Read ADDR, ADDR:PORT, [ADDR]:PORT or ADDR@PORT. Raises ValueError with the cause."""
        host, separator, port = text.strip().partition("@")
        if not separator and (host.count(":") == 1 or "]:" in host):
            host, separator, port = host.rpartition(":")
        if host.startswith("[") and host.endswith("]"):
            host = host[1:-1]
        try:
            address = ip_address(host)
        except ValueError:
            raise ValueError(
                f"{host!r} is not an IP address; write one like 192.0.2.1, 192.0.2.1:53 "
                "or [2001:db8::1]:53"
            ) from None
        if isinstance(address, IPv6Address) and address.ipv4_mapped:
            address = address.ipv4_mapped
        if not separator:
            if default_port is None:
                raise ValueError(f"{text!r} needs a port, as in {cls(address, 9153)}")
            return cls(address, default_port)
        if not (port.isascii() and port.isdigit() and len(port) < 6 and 0 < int(port) < 65536):
            raise ValueError(f"the port in {text!r} must be a number from 1 to 65535")
        return cls(address, int(port))


@dataclass(frozen=True)
class Cookies:
    enabled: bool = True
    secret: bytes | None = field(default=None, repr=False)  # None: kept in the state directory
    previous_secret: bytes | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Config:
    listen: tuple[Endpoint, ...] = ()
    interfaces: tuple[str, ...] = ()
    mode: str = "auto"
    state_dir: Path | None = None
    user: str | None = None
    udp_size: int = DEFAULT_UDP_SIZE
    nsid: bytes | None = None  # None: the host name
    identity: bytes | None = None
    check_route: bool = False
    workers: int | None = None
    metrics: Endpoint | None = None
    tcp_connections: int = 1000
    tcp_idle_timeout: float = 10
    cookies: Cookies = Cookies()
    rate_limit: RateLimit | None = None
    keys: tuple[Key, ...] = ()
    zones: tuple[ZoneSpec, ...] = ()
    warnings: tuple[str, ...] = ()  # about the file itself


class ConfigError(Exception):
    """Every fault in a file, each as `FILE:LINE: key: cause`."""

    def __init__(self, problems: list[str]) -> None:
        super().__init__("\n".join(problems))
        self.problems = problems
