import codecs
import tomllib
from ipaddress import ip_address, ip_network

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hairpin.bpf.settings import RateLimit
from hairpin.control.config.lines import key_lines
from hairpin.control.config.model import Config, ConfigError, Endpoint
from hairpin.control.config.reader import read_config
from hairpin.control.zones.spec import Grant, Key, Remote, ZoneSpec

FULL = """\
version = 1

[server]
listen = ["192.0.2.1", "[2001:db8::1]:5353"]
interfaces = "eth0"
mode = "TC"
state_dir = "state"
udp_size = 1232
nsid = "café"
identity = ""
metrics = "127.0.0.1:9153"
tcp_idle_timeout = 2.5

[cookies]
secret = "000102030405060708090A0B0C0D0E0F"

[rate_limit]
rate = 200
slip = 0
exempt = ["10.0.0.0/8", "2001:db8::1"]

[[key]]
name = "Xfr"
secret = "c2VjcmV0"

[[zone]]
origin = "Example.org"
file = "zones/example.org.zone"
notify = ["192.0.2.2@5353"]
allow_transfer = ["192.0.2.2", "xfr.", { address = "10.0.0.0/8", key = "xfr" }]

[[zone]]
origin = "."
primaries = [{ address = "2001:db8::2", key = "xfr", source = "2001:db8::1" }]
transfer_limit = 10_000_000
"""


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "h.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_config(path)

    return read


@pytest.fixture
def problems(read, tmp_path):
    def problems(content):
        with pytest.raises(ConfigError) as caught:
            read(content)
        return [each.removeprefix(f"{tmp_path}/h.toml:") for each in caught.value.problems]

    return problems


def test_every_kind_of_value_is_read(read, tmp_path):
    config, key = read(FULL), Key(b"\3xfr\0", "hmac-sha256", b"secret")
    assert config.listen == ((ip_address("192.0.2.1"), 53), (ip_address("2001:db8::1"), 5353))
    assert (config.interfaces, config.mode) == (("eth0",), "tc")
    assert config.state_dir == tmp_path / "state"
    assert (config.udp_size, config.tcp_idle_timeout) == (1232, 2.5)
    assert (config.nsid, config.identity) == (b"caf\xc3\xa9", b"")
    assert config.cookies.secret == bytes(range(16))
    exempt = ip_network("10.0.0.0/8"), ip_network("2001:db8::1/128")
    assert config.rate_limit == RateLimit(200, slip=0, exempt=exempt)
    assert config.zones == (
        ZoneSpec(
            b"\7example\3org\0",
            f"{tmp_path}/zones/example.org.zone",
            notify=(Remote(ip_address("192.0.2.2"), 5353),),
            allow_transfer=(
                Grant(ip_network("192.0.2.2/32")),
                Grant(None, key),
                Grant(ip_network("10.0.0.0/8"), key),
            ),
        ),
        ZoneSpec(
            b"\0",
            primaries=(Remote(ip_address("2001:db8::2"), 53, key, ip_address("2001:db8::1")),),
            transfer_limit=10_000_000,
        ),
    )


def test_nothing_is_required_and_there_is_no_rate_limit_by_default(read):
    assert read("version = 1") == Config()
    assert Config().rate_limit is None


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + FULL.encode(),
        FULL.encode("utf-16"),
        FULL.encode("utf-16-be"),
        FULL.replace("\n", "\r\n").encode(),
        FULL.replace("\n", "\r").encode(),
        FULL.rstrip().encode(),
    ],
    ids=["bom", "utf-16", "utf-16-be", "crlf", "cr", "no final newline"],
)
def test_a_file_as_people_save_it_reads_the_same(read, saved):
    assert read(saved) == read(FULL)


def test_a_legacy_code_page_is_refused_with_the_line(problems):
    assert problems(FULL.encode("cp1252")) == ["9: byte 0xe9 is not UTF-8; save the file as UTF-8"]


def test_all_errors_come_together_in_order_with_key_and_line(problems):
    found = problems(
        '[[zone]]\norigin = "a."\nfile = "a"\n\n'
        '[[zone]]\norigin = "b."\nfile = "b"\nalow_transfer = []\n'
        'allow_update = [\n  "10.0.0.1",  # a ] in a comment\n  "10.0.0.300",\n]\n'
        '[server]\nudp_size = "big"\n'
    )
    assert found == [
        "8: zone.alow_transfer: unknown key; did you mean `allow_transfer`?",
        "11: zone.allow_update: '10.0.0.300' is not an IP address or prefix",
        "14: server.udp_size: must be a whole number, not text in quotes",
    ]


ZONE = '[[zone]]\norigin = "a."\nfile = "a"\n'


@pytest.mark.parametrize(
    ("text", "start"),
    [
        ("\n", " is empty"),
        ("version = 2\nfuture = 1", "1: version: format 2 is newer"),
        ("[Server]", "1: Server: unknown key; did you mean `server`?"),
        ("[server]\nudp-size = 600", "2: server.udp-size: unknown key; did you mean `udp_size`?"),
        ("[server]\nzzz = 1", "2: server.zzz: unknown key; the keys here are listen, "),
        ('listen = "::1"', "1: listen: belongs under [server]"),
        (ZONE + "transfer_limit = 5", "4: zone.transfer_limit: bounds transfers from `primaries`"),
        (ZONE + 'notify = {address = "::2", source = "10.0.0.1"}', "4: zone.notify: the source"),
        (ZONE + "rate = 5", "4: zone.rate: belongs under [rate_limit]"),
        ('[zone]\norigin = "a."', "1: zone: each one must be headed [[zone]]"),
        ("[[server]]", "1: server: must be one table"),
        ("[server]\nudp_size = 4096", "2: server.udp_size: must be from 512 to 1,472, not 4,096"),
        ("[server]\nworkers = true", "2: server.workers: must be a whole number"),
        ("[server]\ntcp_idle_timeout = nan", "2: server.tcp_idle_timeout: must be from 0.1"),
        ('server.mode = "xdp"', "1: server.mode: 'xdp' is not one of auto, native"),
        ('[server]\nmetrics = "127.0.0.1"', "2: server.metrics: '127.0.0.1' needs a port"),
        ('[server]\nlisten = ["localhost"]', "2: server.listen: 'localhost' is not an IP address"),
        (f'[server]\nnsid = "{"x" * 129}"', "2: server.nsid: is 129 bytes long; the limit is 128"),
        ("\n[rate_limit]\nslip = 1", "2: rate_limit: `rate` is missing"),
        ('[[zone]]\norigin = "a."', "1: zone: needs `file` or `primaries`"),
        ('[[zone]]\norigin = "a."\nprimaries = []', "3: zone.primaries: lists no primary"),
        ('[[zone]]\nprimaries = ["::1"]', "1: zone: `origin` is missing"),
        ('[[zone]]\norigin = "a..b"\nfile = "a"', "2: zone.origin: 'a..b' is not a domain name"),
        (ZONE + ZONE.replace("a.", "A"), "5: zone.origin: an earlier [[zone]] has the same"),
        (ZONE + 'allow_update = ["10.1.2.3/8"]', "4: zone.allow_update: 10.1.2.3/8 has host bits"),
        (ZONE + 'allow_update = ["all"]', "4: zone.allow_update: 'all' is not an address, a pre"),
        (ZONE + 'allow_transfer = "any"', "4: zone.allow_transfer: to admit everyone, write"),
        (ZONE + "allow_update = [{}]", "4: zone.allow_update: needs `address`, `key` or both"),
        (ZONE + 'notify = [{ adress = "::1" }]', "4: zone.notify: unknown key `adress`"),
        ("[server]\nmode = auto", "2: mode: not valid TOML: invalid value; text goes in quotes"),
        ("[server]\nmode = \u201cauto\u201d", "2: mode: not valid TOML: invalid value; the line "),
        ("a = 1\na = 2\n", "2: a: not valid TOML: the key is set twice"),
        ("a = " + "[" * 100_000, " lists or tables are nested too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_a_fault_is_named_once(problems, text, start):
    [problem] = problems(text)
    assert problem.startswith(start)


def test_a_bad_secret_is_never_shown(problems):
    found = problems('[cookies]\nsecret = "hush"\n[[key]]\nname = "k"\nsecret = "hush!"')
    assert [each.split(":")[0] for each in found] == ["2", "5"]
    assert "hush" not in "".join(found)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"gone\.toml: cannot be read: No such file"):
        read_config(tmp_path / "gone.toml")


def test_lines_are_found_through_every_kind_of_toml():
    text = (
        'a = """\n[[x]]\nb = "1"\\"""\n"""\n'
        "'q.r' . s = 1979-05-27 07:32:00\n"
        "[[x]]\n[[x]]\n[x.y]\nz = [ [1],\n{k = '#', l.m = [\n2]} ]\n"
    )
    assert tomllib.loads(text)["x"][1]["y"]["z"][1]["l"]["m"] == [2]
    lines = key_lines(text)
    assert (lines["a",], lines["q.r", "s"], lines["x", 0], lines["x", 1]) == (1, 5, 6, 7)
    assert lines["x", 1, "y", "z", 1, "k"] == 10
    assert lines["x", 1, "y", "z", 1, "l", "m", 0] == 11


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, len(FULL)),
    st.integers(0, 12),
    st.sampled_from(["", "[", "]", '"', "\n", "{}", "[]", "1", " = 1\n", ".", "\\u0000", "%", "@"]),
)
def test_a_damaged_file_is_read_or_refused_cleanly(tmp_path_factory, start, length, filler):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_text(FULL[:start] + filler + FULL[start + length :])
    try:
        assert isinstance(read_config(path), Config)
    except ConfigError as error:
        assert all(problem.startswith(f"{path}:") for problem in error.problems)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("192.0.2.1", "192.0.2.1:53"),
        ("192.0.2.1:54", "192.0.2.1:54"),
        ("192.0.2.1@54", "192.0.2.1:54"),
        ("2001:db8::54", "[2001:db8::54]:53"),
        ("[::1]", "[::1]:53"),
        ("[::]:54", "[::]:54"),
        ("::1@54", "[::1]:54"),
        ("[fe80::1%eth0]:54", "[fe80::1%eth0]:54"),
        ("::ffff:192.0.2.1", "192.0.2.1:53"),
    ],
)
def test_endpoints(text, shown):
    assert str(Endpoint.from_text(text)) == shown


@pytest.mark.parametrize("text", ["", "53", "1.2.3.4:", "1.2.3.4:0", "1.2.3.4:65536", "[::1]:x"])
def test_bad_endpoints(text):
    with pytest.raises(ValueError, match=r"IP address|port"):
        Endpoint.from_text(text)
