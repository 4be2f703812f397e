import asyncio
import contextlib
import sqlite3
from ipaddress import ip_address

import pytest

from hairpin.suggest.config import load_config
from hairpin.suggest.consent import Choice, Consent
from hairpin.suggest.errors import SuggestError
from hairpin.suggest.policy import client_of
from hairpin.suggest.popularity import Popularity
from hairpin.suggest.store import Store
from support.suggest_rig import Server


def visit(server, name, clients, rdtype="A"):
    for client in clients:
        server.ask(name, rdtype, source=f"127.0.2.{client}")


def test_name_is_suggested_only_after_five_different_clients(server, resolver):
    resolver.hosts.add("clinic.example")
    visit(server, "clinic.example", [1, 2, 3, 4] * 5)
    assert server.suggestions("clinc.example") == []
    visit(server, "clinic.example", [5])
    assert server.suggestions("clinc.example") == ["clinic.example"]


def test_names_without_an_address_or_under_an_exclusion_are_not_learned(server, resolver):
    resolver.hosts |= {"nodata.example", "a.blocklist.example"}
    visit(server, "nodata.example", range(1, 7), "AAAA")
    visit(server, "missing.example", range(1, 7))
    visit(server, "a.blocklist.example", range(1, 7))
    for typo in ("nodat.example", "misssing.example", "a.blocklis.example"):
        assert server.suggestions(typo) == []


def test_name_that_has_gone_is_no_longer_suggested(server, resolver):
    assert server.suggestions("exmaple.com") == ["example.com", "example.org"]
    resolver.hosts.remove("example.com")
    visit(server, "example.com", [1])
    assert server.suggestions("exmaple.com") == ["example.org"]


def test_labels_in_front_are_kept_until_that_host_is_seen_to_be_missing(server):
    for host in ("en.wikipedia.org", "www.wikipedia.org"):
        typo = host.replace("pedia", "pdia")
        assert server.suggestions(typo)[0] == host
        visit(server, host, [1])
        assert server.suggestions(typo) == ["wikipedia.org"]


def test_popularity_survives_a_restart_and_private_names_never_reach_disk(tmp_path, resolver):
    resolver.hosts |= {"shopa.example", "shopo.example", "private.example"}
    server = Server(tmp_path, resolver.port, min_clients=2)
    with server:
        visit(server, "shopa.example", [1, 2])
        visit(server, "shopo.example", [1, 2] * 5)
        visit(server, "private.example", [1, 1])
    stored = b"".join(path.read_bytes() for path in (tmp_path / "state").iterdir())
    assert b"shopo" in stored and b"private" not in stored and b"127.0.2" not in stored
    with server:
        assert server.suggestions("shop.example") == ["shopo.example", "shopa.example"]
    server.settings["min_clients"] = 3
    with server:
        assert server.suggestions("shop.example") == []


def test_flood_of_unique_names_evicts_only_names_on_probation():
    popularity = Popularity(10, 2, {"common.example": 7})
    popularity.count("rare.example", "a")
    for number in range(10):
        assert popularity.count(f"{number}.example", "flood") == {}
    assert popularity.count("rare.example", "b") == {}
    assert popularity.count("common.example", "a") == {"common.example": 8}


def test_full_table_forgets_the_name_asked_for_longest_ago():
    popularity = Popularity(2, 2, {"a.example": 1, "b.example": 1})
    popularity.count("a.example", "x")
    popularity.count("c.example", "x")
    assert popularity.count("c.example", "y") == {"c.example": 2, "b.example": 0}


def test_rotating_ipv6_addresses_are_one_client():
    clients = {client_of(ip_address(f"2001:db8:0:1::{n}"), 64) for n in range(9)}
    assert clients == {"2001:db8:0:1::/64"}


def test_ipv6_opt_out_covers_the_prefix_even_after_the_width_changes(tmp_path):
    settings = {"upstream": "::1", "clients": "::/0", "opt_in": "::/0", "redirect": "::1"}
    with Store(tmp_path) as store:
        asyncio.run(Consent(load_config(None, settings), store).opt_out(ip_address("2001:db8::1")))
        consent = Consent(load_config(None, settings | {"ipv6_client_bits": 128}), store)
    assert consent.choice(ip_address("2001:db8::2")) is Choice.OPTED_OUT
    assert consent.choice(ip_address("2001:db8:0:1::1")) is Choice.OPTED_IN


def test_stored_names_are_cut_to_the_limit(tmp_path):
    with Store(tmp_path) as store:
        store.save_counts({"a.example": 1, "b.example": 9, "c.example": 5, "d.example": 7}, 5)
        store.save_counts({"d.example": 0}, 5)
        assert store.load_counts(2, 5) == {"b.example": 9, "c.example": 5}


@pytest.mark.parametrize(
    ("change", "cause"),
    [("user_version = 2", "format 2 is newer"), ("application_id = 1", "another program's")],
)
def test_foreign_state_is_refused_and_left_alone(tmp_path, change, cause):
    path = tmp_path / "suggest.db"
    with Store(tmp_path):
        pass
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.execute(f"PRAGMA {change}")
    before = path.read_bytes()
    with pytest.raises(SuggestError, match=cause):
        Store(tmp_path)
    assert path.read_bytes() == before


def test_damaged_state_is_refused(tmp_path):
    (tmp_path / "suggest.db").write_bytes(b"not a database" * 100)
    with pytest.raises(SuggestError, match="move it away"):
        Store(tmp_path)


def test_two_servers_cannot_share_state(tmp_path):
    for _ in ("new file", "existing file"):
        with Store(tmp_path), pytest.raises(SuggestError, match="is using this --state-dir"):
            Store(tmp_path)
