"""Reads and checks the TOML file."""

import re
import stat
import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from hairpin.bpf import abi
from hairpin.bpf.settings import RateLimit
from hairpin.compiler.text import limits as zonelimits
from hairpin.compiler.text.encoding import TextError, read_text
from hairpin.compiler.zone.name import Name
from hairpin.control.zones.spec import ALGORITHMS, Key, ZoneSpec

from . import values
from .document import Likeness, parse
from .lines import KeyPath, key_lines
from .model import MAX_TCP_CONNECTIONS, MODES, Config, ConfigError, Cookies
from .section import Convert, Faults, Section

FORMAT_VERSION = 1
_MOST_TRANSFER_BYTES = zonelimits.DATA_BYTES

_SERVER: dict[str, Convert[Any]] = {
    "mode": values.choice(MODES),
    "user": values.word,
    "udp_size": values.integer(512, 1472),
    "nsid": values.short_text(abi.MAX_NSID),
    "identity": values.short_text(abi.MAX_IDENTITY),
    "check_route": values.boolean,
    "workers": values.integer(1, 256),
    "metrics": values.endpoint_with_port,
    "tcp_connections": values.integer(1, MAX_TCP_CONNECTIONS),
    "tcp_idle_timeout": values.seconds,
}
_COOKIES: dict[str, Convert[Any]] = {
    "enabled": values.boolean,
    "secret": values.cookie_secret,
    "previous_secret": values.cookie_secret,
}
_RATE_LIMIT: dict[str, Convert[Any]] = {
    "rate": values.integer(1, 100_000_000),
    "burst": values.integer(1, 1_000_000_000),
    "slip": values.integer(0, 100),
    "ipv4_prefix": values.integer(0, 32),
    "ipv6_prefix": values.integer(0, 128),
    "dry_run": values.boolean,
}
_GRANTS = ("allow_transfer", "allow_update", "allow_notify")
_HOMES = {
    **dict.fromkeys([*_SERVER, "listen", "interfaces", "state_dir"], "[server]"),
    **dict.fromkeys([*_RATE_LIMIT, "exempt"], "[rate_limit]"),
    **dict.fromkeys([*_GRANTS, "origin", "file", "primaries", "notify"], "[[zone]]"),
    "transfer_limit": "[[zone]]",
    "version": "no heading, at the top of the file",
}


def read_config(path: Path, *, with_image: bool = False) -> Config:
    """Raises ConfigError. `with_image` lets a zone go without a source: the image may hold it."""
    try:
        text = read_text(path)
        document = parse(text)
    except TextError as error:
        raise ConfigError([str(error)]) from None
    except RecursionError:
        raise ConfigError([f"{path}: lists or tables are nested too deeply"]) from None
    except ValueError as error:
        raise ConfigError([_syntax_problem(path, text, str(error))]) from None
    if not text.strip():
        # A failed copy leaves such a file, and reloading it would drop every zone.
        raise ConfigError([f"{path}: is empty; if that is meant, write `version = 1` in it"])
    folder = path.absolute().parent
    faults: Faults = []
    config = _config(Section(document.top, (), faults), folder, with_image)
    if document.zones is not None:
        if not faults and (zones := _unfolded(config.zones, document.zones, folder)):
            config = replace(config, zones=zones)
        else:  # once more, so that each fault is found at its own line
            faults = []
            config = _config(Section(tomllib.loads(text), (), faults), folder, with_image)
    if faults:
        raise ConfigError(_problems(path, text, faults))
    return replace(config, warnings=_exposure(path, config))


def _unfolded(
    distinct: Sequence[ZoneSpec], zones: Sequence[Likeness], folder: Path
) -> tuple[ZoneSpec, ...] | None:
    """None after any fault. Like zones share their lists."""
    others = [field.name for field in fields(ZoneSpec)[2:]]
    rules = [[getattr(spec, name) for name in others] for spec in distinct]
    name_of, path_of = values.domain_name, values.path_from(folder)
    try:
        specs = tuple(
            ZoneSpec(
                distinct[index].origin if origin is None else name_of(origin),
                distinct[index].file if file is None else path_of(file),
                *rules[index],
            )
            for index, origin, file in zones
        )
    except ValueError:
        return None
    origins = [spec.origin for spec in specs if spec.origin]
    return specs if len(set(origins)) == len(origins) else None


def _exposure(path: Path, config: Config) -> tuple[str, ...]:
    has_secrets = config.keys or config.cookies.secret or config.cookies.previous_secret
    with suppress(OSError):
        if has_secrets and path.stat().st_mode & stat.S_IROTH:
            return (f"{path} holds secret keys, and every user may read it; run: chmod o-r {path}",)
    return ()


def _syntax_problem(path: Path, text: str, message: str) -> str:
    lines = text.rstrip("\n").split("\n")
    place = re.search(r" \(at (?:line (\d+), column (\d+)|end of document)\)$", message)
    if place is None:
        return f"{path}: not valid TOML: {message}"
    number = min(int(place[1] or len(lines)), len(lines))
    line, cause = lines[number - 1], message[0].lower() + message[1 : place.start()]
    key = re.match(r"\s*([\w.-]+)\s*=", line)
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        cause += "; the line has curly quotes, where TOML needs straight ones"
    elif "\u00a0" in line:
        cause += "; the line has a no-break space"
    elif cause == "invalid value":
        cause += "; text goes in quotes, and true and false in lower case"
    elif cause == "cannot overwrite a value":
        cause = "the key is set twice"
    return f"{path}:{number}: {f'{key[1]}: ' if key else ''}not valid TOML: {cause}"


def _problems(path: Path, text: str, faults: Faults) -> list[str]:
    lines = key_lines(text)

    def problem(keys: KeyPath, cause: str) -> str:
        name = ".".join(key for key in keys if isinstance(key, str))
        return f"{path}:{lines[keys]}: {name}: {cause}"

    return [problem(*fault) for fault in sorted(faults, key=lambda fault: lines[fault[0]])]


def _given(section: Section, converters: Mapping[str, Convert[Any]]) -> dict[str, Any]:
    found = {key: section.get(key, convert) for key, convert in converters.items()}
    return {key: value for key, value in found.items() if value is not None}


def _config(top: Section, folder: Path, with_image: bool) -> Config:
    version = top.get("version", values.integer(1, 1_000_000)) or FORMAT_VERSION
    if version > FORMAT_VERSION:
        cause = f"format {version} is newer than this Hairpin's {FORMAT_VERSION}; upgrade Hairpin"
        top.fault(cause, "version")
        return Config()
    server, cookies = top.section("server"), top.section("cookies")
    keys = _keys(top)
    listen = server.items("listen", values.endpoint)
    interfaces = server.items("interfaces", values.interface)
    state_dir = server.get("state_dir", values.path_from(folder))
    config = Config(
        listen=listen,
        interfaces=interfaces,
        state_dir=Path(state_dir) if state_dir else None,
        **_given(server, _SERVER),
        cookies=Cookies(**_given(cookies, _COOKIES)),
        rate_limit=_rate_limit(top),
        keys=tuple(keys.values()),
        zones=_zones(top, keys, folder, with_image),
    )
    for section in (top, server, cookies):
        section.finish(_HOMES)
    return config


def _rate_limit(top: Section) -> RateLimit | None:
    section = top.section("rate_limit")
    if "rate_limit" in top:
        section.require("rate")
    given = _given(section, _RATE_LIMIT)
    exempt = section.items("exempt", values.network)
    if len(exempt) > abi.MAX_EXEMPT:
        section.fault(f"lists {len(exempt)} prefixes; the limit is {abi.MAX_EXEMPT}", "exempt")
    section.finish(_HOMES)
    return RateLimit(**given, exempt=exempt[: abi.MAX_EXEMPT]) if "rate" in given else None


def _keys(top: Section) -> dict[Name, Key]:
    keys: dict[Name, Key] = {}
    for section in top.sections("key"):
        section.require("name", "secret")
        name = section.get("name", values.domain_name)
        algorithm = section.get("algorithm", values.choice(ALGORITHMS)) or "hmac-sha256"
        secret = section.get("secret", values.key_secret)
        section.finish(_HOMES)
        if name in keys:
            section.fault("an earlier [[key]] has the same name", "name")
        elif name is not None:
            # A key with a bad secret is still listed, or each use of it would be an error too.
            keys[name] = Key(name, algorithm, secret or b"")
    return keys


def _zones(
    top: Section, keys: Mapping[Name, Key], folder: Path, with_image: bool
) -> tuple[ZoneSpec, ...]:
    specs, origins = [], set()
    for section in top.sections("zone"):
        grants: dict[str, Any] = {key: section.items(key, values.grant(keys)) for key in _GRANTS}
        spec = ZoneSpec(
            origin=section.get("origin", values.domain_name),
            file=section.get("file", values.path_from(folder)),
            primaries=section.items("primaries", values.remote(keys)),
            notify=section.items("notify", values.remote(keys)),
            transfer_limit=section.get("transfer_limit", values.integer(1, _MOST_TRANSFER_BYTES)),
            **grants,
        )
        _check_zone(section, spec, with_image)
        section.finish(_HOMES)
        if spec.origin is not None and spec.origin in origins:
            section.fault("an earlier [[zone]] has the same origin", "origin")
        origins.add(spec.origin)
        specs.append(spec)
    return tuple(specs)


def _check_zone(section: Section, spec: ZoneSpec, with_image: bool) -> None:
    if "file" not in section:
        section.require("origin")
        if "primaries" not in section and not with_image:
            section.fault("needs `file` or `primaries`")
    if section.is_empty_list("primaries") and "file" not in section:
        section.fault("lists no primary, and the zone has no `file`", "primaries")
    if spec.primaries and "file" in section:
        cause = "a secondary's copy is kept in the state directory; give `file` or `primaries`"
        section.fault(cause, "file")
    if spec.transfer_limit and "primaries" not in section:
        section.fault("bounds transfers from `primaries`, and the zone has none", "transfer_limit")
    if spec.primaries and spec.allow_update:
        section.fault("a secondary takes no updates; send them to its primary", "allow_update")
