"""The HTML report in a real browser."""

import itertools
import os
import shutil
import subprocess
import sys

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from support.shared import REPO

pytestmark = pytest.mark.skipif(
    not shutil.which("chromedriver"), reason="needs chromium and chromium-driver"
)

MARKUP = """"><img src=x onerror="document.title='run'"><script>document.title='run'</script>"""


@pytest.fixture
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    for flag in ("headless", "disable-gpu", "disable-background-networking", "no-proxy-server"):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def test_the_page_leads_with_the_verdict_and_keeps_names_as_text(
    browser, monitor, records, tmp_path
):
    far = {"site": MARKUP, "site_country": "US", "rtt_ms": 320, "isp": MARKUP, "server": "<b>ns"}
    strays = [far | {"probe": f"stray{n:02}", "region": MARKUP} for n in range(15)]
    page = tmp_path / "report.html"
    path = records(*strays, *[{"server": "<b>ns"}] * 45)
    assert monitor("report", path, "--country", "NL", "--html", page).exit_code == 0
    browser.set_window_size(1200, 900)
    browser.get(page.as_uri())

    def find(selector):
        return browser.find_elements(By.CSS_SELECTOR, selector)

    assert find("body > *")[0].text.startswith("Service in NL is degraded")
    assert find("#main_error_level b")[0].text == "12"
    order = [section.get_attribute("id") for section in find("section")]
    assert order[:5] == ["alerts", "sites", "status", "latency", "far"]

    assert browser.title == "Anycast quality in NL"
    assert not find("script, img, td b, h3 b")
    assert all(MARKUP in find(f"#{name}")[0].text for name in ("alerts", "sites", "status", "far"))
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []

    # Bars are drawn to scale: 45 records at home and good, 15 abroad and bad.
    home, abroad = find("#sites .bar i")
    assert home.rect["width"] / abroad.rect["width"] == pytest.approx(3, rel=0.05)
    [good], [bad] = find("#latency .good"), find("#latency .bad")
    assert good.rect["height"] / bad.rect["height"] == pytest.approx(3, rel=0.05)

    assert "stray14" not in find("#far")[0].text
    find("#far summary")[0].click()
    assert "stray14" in find("#far")[0].text

    phone = {"width": 375, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 375


def test_two_days_are_plotted_to_scale_on_a_desktop_and_a_phone(browser, monitor, save, tmp_path):
    """In the sample, half of ns1's clients lose Amsterdam from the 30th hour to the 34th."""
    sample = subprocess.check_output([sys.executable, REPO / "scripts/monitor_sample.py"])
    sites = save('site,country,city\nlhr1,GB,"' + MARKUP.replace('"', '""') + '"\n')
    page = tmp_path / "report.html"
    monitor("report", save(sample), "--country", "NL", "--sites", sites, "--html", page)
    browser.get(page.as_uri())

    def find(selector):
        return browser.find_elements(By.CSS_SELECTOR, selector)

    assert "2026-03-02 06:00" in find("#change3")[0].text
    assert (
        f"Amsterdam (ams1) was lost, and its clients went to {MARKUP}" in find("#change3")[0].text
    )
    assert not find("script, img")
    titles = [title.text for title in find("#trends h3")]
    assert titles == ["Answered", "Good", "Local", "Route", "Spread", "Error level"]

    site_drawn_at = """
        const [hour, share] = arguments, panel = document.querySelector('#timeline .panel');
        const point = new DOMPoint(hour / 48 * 100, 100 - share * 100);
        const layers = [...panel.querySelectorAll('.tall path[class^=site], .tall path.bad')];
        const top = layers.findLast(layer => layer.isPointInFill(point));
        return panel.querySelector('.key.' + top.classList[0]).parentNode.textContent"""
    drawn = [browser.execute_script(site_drawn_at, hour, 0.7) for hour in (29.9, 30.1, 33.9, 34.1)]
    assert drawn == ["Amsterdam (NL)", f"{MARKUP} (GB)", f"{MARKUP} (GB)", "Amsterdam (NL)"]
    assert browser.execute_script(site_drawn_at, 14.6, 0.9) == "no answer"

    for width in (1200, 375):
        screen = {"width": width, "height": 700, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width
        for labels in (find("#timeline .badge")[:4], find("#timeline .tick")[:4]):
            boxes = [label.rect for label in labels]
            assert len(boxes) == 4
            assert all(a["x"] + a["width"] <= b["x"] + 1 for a, b in itertools.pairwise(boxes))
        [bar, *_] = find("#status .bar")
        assert bar.rect["x"] + bar.rect["width"] <= width
