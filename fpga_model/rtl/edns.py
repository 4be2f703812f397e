"""The parser's walk over a query's EDNS options: stages 5 to 16, three for each option."""

from typing import Any

from amaranth import Cat, Const, Mux, Value

from ..geometry import Geometry
from .headers import COOKIE, COOKIE_BYTES, FORMS, NSID, OPT_BYTES
from .lanes import one_of, rotate_down, select, split, swap, wrapping
from .stage import Stage

MOST_OPTIONS = 3
LAST_STAGE = 5 + 3 * MOST_OPTIONS + 2


def _grab(g: Geometry, s: list[Stage], name: str, size: int, at: Value, armed: Value) -> Value:
    """The bytes at offset `at`, two stages on. `NAME_done` is set there once they have all come."""
    s0, s1, s2 = s[:3]
    lane, distance = at[: g.lane_bits], s0.at - at[g.lane_bits :]
    coming = {
        "bytes": rotate_down(s0.data, lane),
        "wraps": wrapping(lane, g.lanes),
        "words": Cat(s0.valid & armed & (distance == word) for word in range(g.words(size) + 1)),
    }
    s1.load(**{f"{name}_{part}": value for part, value in coming.items()})
    data, wraps, words = (getattr(s1, f"{name}_{part}") for part in coming)
    for byte in range(size):
        word, place = divmod(byte, g.lanes)
        here = Mux(wraps[place], words[word + 1], words[word])
        s2.hold(f"{name}{byte}", split(data)[place], here)
    s2.fold(f"{name}_done", 1, lambda old: here | (old & ~s1.word[0]), s1.valid)
    return Cat(getattr(s2, f"{name}{byte}") for byte in range(size))


def _step(g: Geometry, s: list[Stage]) -> None:
    """From the option at `option_at`, if `walking` has reached one, to the next."""
    s0, s1, s2, s3 = s[:4]
    head = _grab(g, s, "option", 4, s0.option_at[:9], s0.walking)
    s1.load(
        inside=s0.option_at < s0.end,
        walked=s0.walked | (s0.walking & (s0.option_at == s0.end)),
        data_at=(s0.option_at + 4)[:10],
    )
    code, length = swap(head[:16]), swap(head[16:])
    found = s2.option_done & s2.inside & (length[8:] == 0)
    # RFC 7873 section 5.2: only the first cookie counts, and these are its lengths.
    sound = (length[6:8] == 0) & one_of(length[:6], (8, *range(16, 41)))
    s3.load(
        walking=found,
        option_at=(s2.data_at + length[:8])[:10],
        nsid=s2.nsid | (found & (code == NSID)),
        has_cookie=s2.has_cookie | (found & (code == COOKIE)),
        cookie_at=Mux(s2.has_cookie, s2.cookie_at, s2.data_at[:9]),
        cookie_sound=Mux(s2.has_cookie, s2.cookie_sound, sound),
        cookie_whole=Mux(s2.has_cookie, s2.cookie_whole, length[:8] == COOKIE_BYTES),
    )


def read_options(g: Geometry, s: list[Stage], control: Any) -> None:
    """Give the last stage `understood`, `signs`, and the `cookie` and `client` to sign."""
    no = Const(0, 1)
    s[5].load(option_at=s[4].question_end + OPT_BYTES, walking=s[4].past_headers & s[4].edns)
    s[5].define(walked=no, nsid=no, has_cookie=no, cookie_sound=no, cookie_whole=no)
    s[5].define(cookie_at=Const(0, 9))
    for number in range(MOST_OPTIONS):
        _step(g, s[5 + 3 * number :])
    s0, s1, s2 = rest = s[LAST_STAGE - 2 : LAST_STAGE + 1]
    source = select((s0.form == index, Const(form.source, 9)) for index, form in enumerate(FORMS))
    s2.define(
        cookie=_grab(g, rest, "cookie", COOKIE_BYTES, s0.cookie_at, s0.has_cookie),
        client=_grab(g, rest, "client", 16, source, Const(1)),
    )
    signable = control.sign_cookies & s0.cookie_sound
    s1.load(
        walked=~s0.edns | s0.walked | (s0.walking & (s0.option_at == s0.end)),
        ours=(~s0.nsid | control.knows_nsid) & (~s0.has_cookie | control.ignore_cookies | signable),
        signs=s0.has_cookie & signable,
    )
    understood = s1.walked & s1.ours
    s2.load(understood=understood, signs=s1.signs & understood & s1.query & s1.intact)
