"""The root servers' addresses, by which RIPE Atlas's built-in measurements know them."""

import ipaddress
import re

# From the root zone. Each letter's former addresses follow, since old measurements name those.
_ADDRESSES = {
    "a": "198.41.0.4 2001:503:ba3e::2:30",
    "b": "170.247.170.2 2801:1b8:10::b 199.9.14.201 2001:500:200::b 192.228.79.201 2001:500:84::b"
    " 2001:478:65::53",
    "c": "192.33.4.12 2001:500:2::c",
    "d": "199.7.91.13 2001:500:2d::d 128.8.10.90",
    "e": "192.203.230.10 2001:500:a8::e",
    "f": "192.5.5.241 2001:500:2f::f",
    "g": "192.112.36.4 2001:500:12::d0d",
    "h": "198.97.190.53 2001:500:1::53 128.63.2.53 2001:500:1::803f:235",
    "i": "192.36.148.17 2001:7fe::53",
    "j": "192.58.128.30 2001:503:c27::2:30",
    "k": "193.0.14.129 2001:7fd::1",
    "l": "199.7.83.42 2001:500:9f::42 2001:500:3::42",
    "m": "202.12.27.33 2001:dc3::35",
}
_LETTERS = {address: letter for letter, text in _ADDRESSES.items() for address in text.split()}


def address_of(name: str) -> str | None:
    """The one spelling of a name that is an address, with or without port 53."""
    bare = re.sub(r"^\[(.*)\](?::53)?$|^([\d.]+):53$", r"\1\2", name)
    try:
        return str(ipaddress.ip_address(bare))
    except ValueError:
        return None


def letter_at(name: str) -> str | None:
    return _LETTERS.get(address_of(name) or "")
