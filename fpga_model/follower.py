"""Keeping a device's answers those of a running server."""

import json
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from ipaddress import ip_address, ip_interface, ip_network
from typing import NamedTuple

import dns.name

from hairpin.compiler.store.image import TooLarge, compile_image
from hairpin.compiler.zone.zone import Zone

from .driver import Driver
from .errors import DoesNotFit, FpgaError, WrongState
from .records import read_contents
from .server import Server, Status
from .settings import Settings

# Seconds after which a zone is fetched again, in case it was edited under the same serial.
_LONGEST_TRUST = 60


class _Copy(NamedTuple):
    serial: int
    zone: Zone
    fetched: float


@dataclass
class Follower:
    """`settings` gives those that the server cannot be asked for. `tell` takes lines for a log."""

    driver: Driver
    server: Server
    origins: Sequence[dns.name.Name]
    settings: Callable[[], Settings]
    tell: Callable[[str], None]
    _copies: dict[dns.name.Name, _Copy] = field(default_factory=dict)
    _stale: bool = True  # the driver has not been given these copies
    _refusal: DoesNotFit | None = None
    _warning: str | None = None

    def poll(self) -> bool:
        """Catch up. Returns whether the device answers; if not, the host gets every frame."""
        try:
            warning = self._catch_up()
        except WrongState:
            raise
        except (FpgaError, TooLarge, OSError) as error:
            self.driver.stop()
            self._warn(f"the host answers: {error}")
            return False
        self._warn(warning)
        return True

    def _catch_up(self) -> str | None:
        for origin in self.origins:
            status, copy = self.server.status(origin), self._copies.get(origin)
            now = time.monotonic()
            if not copy or copy.serial != status.serial or now > copy.fetched + _LONGEST_TRUST:
                self._copies[origin] = _Copy(*self.server.transfer(origin), now)
                self._stale = True
        settings, warning = _like_the_server(self.settings(), status)
        self.driver.configure(settings)
        if self._stale:
            self._load()
        if self._refusal:
            raise self._refusal
        self.driver.renew()
        return warning

    def _load(self) -> None:
        contents = read_contents(compile_image([copy.zone for copy in self._copies.values()]))
        try:
            words, self._refusal = self.driver.serve(contents), None
        except DoesNotFit as error:
            words, self._refusal = 0, error
        self._stale = False
        if words:
            serials = ", ".join(f"{name} {copy.serial}" for name, copy in self._copies.items())
            lean = "; for lack of room, the host finds proofs and drops glue" * self.driver.lean
            self.tell(f"serving {serials} ({words:,} words written{lean})")

    def _warn(self, warning: str | None) -> None:
        if warning != self._warning:
            self.tell(warning or "the device answers again")
        self._warning = warning


def _like_the_server(settings: Settings, status: Status) -> tuple[Settings, str | None]:
    if not 512 <= status.udp_size <= 1472:
        raise FpgaError(f"the server offers {status.udp_size} bytes over EDNS, not 512 to 1472")
    secret, warning = settings.cookie_secret, None
    if status.cookie is not None and not (secret and status.signed_with(secret)):
        cause = "the secret is not the server's" if secret else "there is no --cookie-secret"
        secret, warning = None, f"queries with a cookie go to the host: {cause}"
    learnt = replace(settings, udp_size=status.udp_size, nsid=status.nsid, cookie_secret=secret)
    return replace(learnt, ignore_cookies=status.cookie is None), warning


def on_this_host(settings: Settings) -> Settings:
    """With the listeners that the host has now, and its own and broadcast addresses barred."""
    done = subprocess.run(["ip", "-json", "address"], capture_output=True, text=True)
    if done.returncode:
        raise FpgaError(f"`ip address` failed: {done.stderr.strip()}")
    found = [each for link in json.loads(done.stdout) for each in link.get("addr_info", ())]
    usable = {ip_address(each["local"]) for each in found if not each.get("tentative")}
    listeners = tuple(listener for listener in settings.listeners if listener[0] in usable)
    if not listeners:
        raise FpgaError("it has none of the addresses to answer on")
    own = set()
    for each in found:
        own |= {each["local"], each.get("broadcast", each["local"])}
        if each["family"] == "inet" and each["prefixlen"] < 31:
            subnet = ip_interface((each.get("address", each["local"]), each["prefixlen"])).network
            own.add(str(subnet.broadcast_address))
    barred = (network for network in map(ip_network, sorted(own)) if not network.is_loopback)
    return replace(settings, listeners=listeners, barred=(*settings.barred, *barred))
