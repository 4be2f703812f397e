"""Host names as text: lower-case ASCII without the final dot, and their international forms."""

import re
import unicodedata

import idna

_LABELS = re.compile(r"[a-z0-9_*-]{1,63}(?:\.[a-z0-9_*-]{1,63})*")
_HOST = re.compile(r"(?:[a-z0-9-]{1,63}\.)*(?![0-9]+\Z)[a-z0-9-]{1,63}")
MAX_LENGTH = 253

# UTS 39 section 5.2, "highly restrictive": one script, or a mix that one language needs.
_SCRIPT_MIXES = (
    {"LATIN", "CJK", "IDEOGRAPHIC", "HIRAGANA", "KATAKANA", "KATAKANA-HIRAGANA"},
    {"LATIN", "CJK", "BOPOMOFO"},
    {"LATIN", "CJK", "HANGUL"},
)
# Cyrillic and Greek letters that pass for Latin ones.
_PASS_FOR_LATIN = frozenset(
    "\u0430\u0433\u0435\u043e\u043f\u0440\u0441\u0443\u0445\u044c\u0455\u0456\u0458\u04bb\u04cf"
    "\u0475\u0501\u051b\u051d\u03b1\u03b9\u03ba\u03bd\u03bf\u03c1\u03c4\u03c5\u03c7"
)


def normalise(text: str) -> str:
    """The name as it is looked up. Raises ValueError, saying why, if it is not one."""
    name = text.strip()
    if len(name) > 4 * MAX_LENGTH:
        raise ValueError(f"it is longer than {MAX_LENGTH} characters")
    if not name.isascii():
        labels = idna.uts46_remap(name, std3_rules=False).split(".")
        name = ".".join(x if x.isascii() else idna.alabel(x).decode() for x in labels)
    name = name.lower().removesuffix(".")
    if len(name) > MAX_LENGTH:
        raise ValueError(f"it is longer than {MAX_LENGTH} characters")
    if not _LABELS.fullmatch(name):
        raise ValueError("each part between dots needs 1 to 63 letters, digits or hyphens")
    return name


def is_host(name: str) -> bool:
    """Whether a browser would look the name up: no underscore, wildcard or IPv4 address."""
    return _HOST.fullmatch(name) is not None


def as_typed(name: str) -> str:
    """The name with its valid `xn--` labels decoded, which is what a person keyed in."""
    return ".".join(map(_decoded, name.split("."))) if "xn--" in name else name


def readable(name: str) -> str:
    """The international form, or the name itself if that form could pass for another name."""
    decoded = as_typed(name)
    return name if any(map(_deceptive, decoded.split("."))) else decoded


def _decoded(label: str) -> str:
    try:
        return idna.ulabel(label)
    except ValueError:
        return label


def _deceptive(label: str) -> bool:
    if label.isascii():
        return False
    letters = {c for c in label if c not in "0123456789-"}
    # The standard library has no script property; a letter's name begins with its script.
    scripts = {unicodedata.name(c, "UNKNOWN").split()[0] for c in letters}
    one_language = len(scripts) == 1 or any(scripts <= mix for mix in _SCRIPT_MIXES)
    return not one_language or letters <= _PASS_FOR_LATIN
