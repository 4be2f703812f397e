"""Converters for single values. Each raises ValueError with the cause, and never shows a secret."""

import base64
import re
from collections.abc import Mapping, Sequence
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_interface
from pathlib import Path
from typing import Any

from hairpin.compiler.zone.name import Name, from_text, to_text
from hairpin.control.zones.spec import Grant, Key, Remote

from .model import Endpoint
from .section import Convert, suggestion

_KINDS = {
    str: "text in quotes",
    bool: "true or false",
    int: "a number",
    float: "a fraction",
    list: "a list",
    dict: "a table",
}


def _wrong_kind(wanted: str, value: Any) -> ValueError:
    return ValueError(f"must be {wanted}, not {_KINDS.get(type(value), 'a date or time')}")


def text(value: Any) -> str:
    if not isinstance(value, str):
        raise _wrong_kind(_KINDS[str], value)
    return value


def word(value: Any) -> str:
    if not (stripped := text(value).strip()):
        raise ValueError("is empty")
    if not stripped.isprintable():
        raise ValueError(f"{stripped!r} holds a control character or an invisible one")
    return stripped


def boolean(value: Any) -> bool:
    if not isinstance(value, bool):
        raise _wrong_kind(_KINDS[bool], value)
    return value


def integer(least: int, most: int) -> Convert[int]:
    def convert(value: Any) -> int:
        if type(value) is not int:
            raise _wrong_kind("a whole number", value)
        if not least <= value <= most:
            raise ValueError(f"must be from {least:,} to {most:,}, not {value:,}")
        return value

    return convert


def seconds(value: Any) -> float:
    if type(value) not in (int, float):
        raise _wrong_kind("a number of seconds", value)
    if not 0.1 <= value <= 3600:
        raise ValueError(f"must be from 0.1 to 3,600 seconds, not {value}")
    return float(value)


def choice(choices: Sequence[str]) -> Convert[str]:
    def convert(value: Any) -> str:
        if (chosen := word(value).lower()) not in choices:
            raise ValueError(f"{value!r} is not one of {', '.join(choices)}")
        return chosen

    return convert


def short_text(most: int) -> Convert[bytes]:
    def convert(value: Any) -> bytes:
        if len(data := text(value).encode()) > most:
            raise ValueError(f"is {len(data)} bytes long; the limit is {most}")
        return data

    return convert


def path_from(folder: Path) -> Convert[str]:
    prefix = f"{folder}/".replace("//", "/")

    def convert(value: Any) -> str:
        if (written := word(value))[0] not in "~.":
            return written if written[0] == "/" else prefix + written
        try:
            return str(folder / Path(written).expanduser())
        except RuntimeError:
            raise ValueError(f"{value!r} names a home directory that does not exist") from None

    return convert


def interface(value: Any) -> str:
    name = word(value)
    if re.search(r"[\s/:,]", name) or len(name.encode()) > 15:
        raise ValueError(f"{name!r} cannot be an interface's name")
    return name


def domain_name(value: Any) -> Name:
    name = word(value)
    if " " in name and re.search(r"(?<!\\) ", name):
        raise ValueError(f"{name!r} is not a domain name: it holds a space")
    return from_text(name)


def endpoint(value: Any) -> Endpoint:
    return Endpoint.from_text(word(value))


def endpoint_with_port(value: Any) -> Endpoint:
    return Endpoint.from_text(word(value), default_port=None)


def network(value: Any) -> IPv4Network | IPv6Network:
    written = word(value)
    try:
        parsed = ip_interface(written)
    except ValueError:
        raise ValueError(f"{written!r} is not an IP address or prefix") from None
    # Widening this silently could admit a whole network where one host was meant.
    if int(parsed.ip) != int(parsed.network.network_address):
        raise ValueError(f"{written} has host bits set; write {parsed.network} or {parsed.ip}")
    return parsed.network


def cookie_secret(value: Any) -> bytes:
    if not re.fullmatch("[0-9a-fA-F]{32}", digits := text(value).strip()):
        raise ValueError("must be 32 hexadecimal digits; `openssl rand -hex 16` makes them")
    return bytes.fromhex(digits)


def key_secret(value: Any) -> bytes:
    encoded = "".join(text(value).split())
    try:
        secret = base64.b64decode(encoded, validate=True)
    except ValueError:
        secret = b""
    if not secret:
        raise ValueError("must be base64; `openssl rand -base64 32` makes a secret")
    return secret


def _named_key(value: Any, keys: Mapping[Name, Key], otherwise: str = "") -> Key:
    if key := keys.get(domain_name(value)):
        return key
    close = suggestion(value, map(to_text, keys))
    hint = f"; did you mean {close!r}?" if close else ""
    raise ValueError(f"{value!r} is not {otherwise}the name of a [[key]]{hint}")


def _address_and_key(
    table: dict[str, Any], keys: Mapping[Name, Key], *others: str
) -> tuple[Any, Key | None]:
    known = "address", "key", *others
    if unknown := table.keys() - known:
        raise ValueError(f"unknown key `{min(unknown)}`; the keys here are {', '.join(known)}")
    return table.get("address"), _named_key(table["key"], keys) if "key" in table else None


def remote(keys: Mapping[Name, Key]) -> Convert[Remote]:
    def convert(value: Any) -> Remote:
        table = value if isinstance(value, dict) else {"address": value}
        address, key = _address_and_key(table, keys, "source")
        if address is None:
            raise ValueError("`address` is missing")
        target = endpoint(address)
        source = ip_address(word(table["source"])) if "source" in table else None
        if source and source.version != target.address.version:
            raise ValueError(f"the source {source} cannot reach {target.address}")
        return Remote(*target, key, source)

    return convert


def grant(keys: Mapping[Name, Key]) -> Convert[Grant]:
    def convert(value: Any) -> Grant:
        if isinstance(value, dict):
            address, key = _address_and_key(value, keys)
            if address is None and key is None:
                raise ValueError("needs `address`, `key` or both")
            return Grant(None if address is None else network(address), key)
        if re.fullmatch(r"[\d.]+|.*[:/].*", word(value)):
            return Grant(network(value))
        if word(value).lower() == "any" and domain_name(value) not in keys:
            raise ValueError('to admit everyone, write ["0.0.0.0/0", "::/0"]')
        return Grant(None, _named_key(value, keys, "an address, a prefix or "))

    return convert
