"""The settings of `hairpin suggest serve`, from a TOML file and from flags."""

import difflib
import os
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import Any

from hairpin.compiler.text.encoding import read_text
from hairpin.suggest.endpoint import Endpoint
from hairpin.suggest.errors import SuggestError
from hairpin.suggest.hostname import normalise
from hairpin.suggest.policy import Address, Network
from hairpin.suggest.ranking import DEFAULT_ALPHA, DEFAULT_COUNT, MAX_COUNT

VERSION = 1
_MAX_CHARACTERS = 4_000_000
_MAX_ADDRESSES = 8


def _default_state_dir() -> Path:
    if os.geteuid() == 0:
        return Path("/var/lib/hairpin-suggest")
    home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(home) / "hairpin-suggest"


@dataclass(frozen=True)
class Config:
    upstream: Endpoint
    listen: tuple[Endpoint, ...] = (Endpoint(ip_address("127.0.0.1"), 53),)
    clients: tuple[Network, ...] = (ip_network("127.0.0.0/8"), ip_network("::1"))
    opt_in: tuple[Network, ...] = ()
    redirect: tuple[Address, ...] = ()
    page_listen: tuple[Endpoint, ...] = ()
    exclude: frozenset[str] = frozenset()
    names: tuple[Path, ...] = ()
    zones: tuple[tuple[str | None, Path], ...] = ()
    state_dir: Path = field(default_factory=_default_state_dir)
    alpha: float = DEFAULT_ALPHA
    count: int = DEFAULT_COUNT
    min_clients: int = 5
    ipv6_client_bits: int = 64
    max_names: int = 100_000
    ttl: int = 5
    ttl_factor: float = 4.0
    timeout: float = 2.0

    @property
    def page_endpoints(self) -> tuple[Endpoint, ...]:
        return self.page_listen or tuple(Endpoint(address, 80) for address in self.redirect)


_Parser = Callable[[Any], Any]


def _text(parse: Callable[[str], Any]) -> _Parser:
    def checked(value: Any) -> Any:
        if not isinstance(value, str) or not value.strip():
            raise ValueError(f"expected text in quotes, not {value!r}")
        return parse(value.strip())

    return checked


def _several(parse: Callable[[str], Any], collect: _Parser = tuple) -> _Parser:
    def checked(value: Any) -> Any:
        values = value if isinstance(value, list) else [value]
        return collect(dict.fromkeys(map(_text(parse), values)))

    return checked


def _number(kind: type[float], least: float, most: float) -> _Parser:
    def checked(value: Any) -> Any:
        if type(value) not in (int, kind) or not least <= value <= most:
            noun = "a whole number" if kind is int else "a number"
            raise ValueError(f"expected {noun} from {least:,} to {most:,}, not {value!r}")
        return value

    return checked


def _suffix(text: str) -> str:
    try:
        return normalise(text.removeprefix("*").removeprefix("."))
    except ValueError as error:
        raise ValueError(f"{text!r} is not a name: {error}") from error


def _parsers(folder: Path) -> dict[str, _Parser]:
    def path(text: str) -> Path:
        return folder / os.path.expanduser(text)

    def zone(text: str) -> tuple[str | None, Path]:
        origin, equals, file = text.partition("=")
        return (origin, path(file)) if equals and not path(text).exists() else (None, path(text))

    return {
        "upstream": _text(lambda text: Endpoint.from_text(text, 53)),
        "listen": _several(lambda text: Endpoint.from_text(text, 53)),
        "clients": _several(ip_network),
        "opt_in": _several(ip_network),
        "redirect": _several(ip_address),
        "page_listen": _several(lambda text: Endpoint.from_text(text, 80)),
        "exclude": _several(_suffix, frozenset),
        "names": _several(path),
        "zones": _several(zone),
        "state_dir": _text(path),
        "alpha": _number(float, 0, 1000),
        "count": _number(int, 1, MAX_COUNT),
        "min_clients": _number(int, 2, 100),
        "ipv6_client_bits": _number(int, 32, 128),
        "max_names": _number(int, 1, 2_000_000),
        "ttl": _number(int, 0, 300),
        "ttl_factor": _number(float, 3, 5),
        "timeout": _number(float, 0.1, 30),
    }


def _read_file(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if len(text) > _MAX_CHARACTERS:
        raise SuggestError(f"{path}: longer than the limit of {_MAX_CHARACTERS:,} characters")
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise SuggestError(f"{path}: not valid TOML: {error}") from error
    settings = {key.lower().replace("-", "_"): value for key, value in table.items()}
    if len(settings) < len(table):
        raise SuggestError(f"{path}: a setting is given twice, in different spellings")
    version = settings.pop("version", VERSION)
    if version != VERSION:
        raise SuggestError(f"{path}: this Hairpin reads version {VERSION}, not {version!r}")
    return settings


def _conflicts(config: Config) -> list[str]:
    problems = [f"{key} is empty" for key in ("listen", "clients") if not getattr(config, key)]
    if config.opt_in and not config.redirect:
        problems.append("opt_in needs redirect, the address at which clients reach the page")
    if len(config.redirect) > _MAX_ADDRESSES:
        problems.append(f"redirect takes at most {_MAX_ADDRESSES} addresses")
    if any(address.is_unspecified for address in config.redirect):
        problems.append("redirect is handed to clients, so it cannot be a wildcard address")
    problems += [
        f"opt_in {network} is outside clients, so it would be refused; add it to clients"
        for network in config.opt_in
        if not any(network.overlaps(served) for served in config.clients)
    ]
    upstream = config.upstream
    for ours in config.listen:
        covers = ours.address.is_unspecified and upstream.address.is_loopback
        if ours == upstream or (
            covers and (ours.family, ours.port) == (upstream.family, upstream.port)
        ):
            problems.append(f"upstream {upstream} is this server's own address")
    return problems


def load_config(path: Path | None, flags: Mapping[str, Any]) -> Config:
    """A flag replaces the file's setting of the same name. Every problem is reported at once."""
    sources = [("", Path(), flags)]
    if path is not None:
        sources.insert(0, (f"{path}: ", path.parent, _read_file(path)))
    values, problems = {}, []
    for where, folder, settings in sources:
        parsers = _parsers(folder)
        for key, value in settings.items():
            if key not in parsers:
                hint = "".join(
                    f"; did you mean {near}?" for near in difflib.get_close_matches(key, parsers, 1)
                )
                problems.append(f"{where}no setting is named {key!r}{hint}")
                continue
            try:
                values[key] = parsers[key](value)
            except ValueError as error:
                problems.append(f"{where}{key}: {error}")
    if not any("upstream" in settings for _, _, settings in sources):
        problems.append(
            "name the resolver to forward to, with --upstream or `upstream` in --config"
        )
    if problems or (problems := _conflicts(config := Config(**values))):
        raise SuggestError("\n".join(problems))
    return config
