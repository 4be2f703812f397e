"""The manual's examples are run, so that they stay true."""

import re
import subprocess
import sys

import typer
from typer.testing import CliRunner

from hairpin.monitor.capacity_cli import capacity
from hairpin.monitor.config import Config, read_config
from hairpin.monitor.places import Gazetteer, read_sites
from support.shared import REPO


def blocks(page, language):
    text = (REPO / "docs" / page).read_text(encoding="utf-8")
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)


def test_the_configuration_shown_is_the_default(save):
    assert read_config(save(blocks("monitor.md", "toml")[0])) == Config()


def test_the_site_list_and_patterns_place_their_sites(save):
    sites = read_sites(save(blocks("monitor.md", "csv")[0]))
    gazetteer = Gazetteer(sites, read_config(save(blocks("monitor.md", "toml")[1])).patterns)
    places = [gazetteer.locate("ns1.example.org", name) for name in ("green", "poznan", "edge-ch2")]
    assert [place.country for place in places] == ["NL", "PL", "CH"]


def test_the_capacity_examples_print_what_is_shown(monkeypatch):
    monkeypatch.chdir(REPO)
    app = typer.Typer()
    app.command()(capacity)
    examples = blocks("capacity.md", "console")[0].split("$ hairpin capacity ")[1:]
    assert examples
    for example in examples:
        words, _, shown = example.partition("\n")
        assert CliRunner().invoke(app, words.split()).stdout.strip() == shown.strip()


def test_the_change_that_is_shown_is_the_samples(monitor, save):
    sample = subprocess.check_output([sys.executable, REPO / "scripts/monitor_sample.py"])
    [shown] = re.findall("```\n(- 2026.*?)```", (REPO / "docs/monitor.md").read_text(), re.DOTALL)
    assert shown in monitor("report", save(sample), "--country", "NL").stdout
