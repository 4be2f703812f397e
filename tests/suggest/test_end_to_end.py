"""Chromium -> forwarder -> Unbound -> Hairpin, in two namespaces with no way out."""

import contextlib
import os
import socket
import sys
from types import SimpleNamespace

import dns.message
import dns.rcode
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.proxy import Proxy
from selenium.webdriver.remote.client_config import ClientConfig

from hairpin.control.lab.network import Lab, find_program, stop_process
from support.server import HAIRPIN, eventually, zone_text
from support.shared import needs_root
from support.suggest_rig import ask_bytes

pytestmark = needs_root

FORWARDER, OPTED_IN, PLAIN, SITE = "192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.10"
HOSTS = ("library", "libraries", "library2", "mail", "xn--librry-eua")
UNBOUND = f"""
server:
    interface: {FORWARDER}@5353
    access-control: 192.0.2.0/24 allow
    do-not-query-localhost: no
    do-daemonize: no
    username: ""
    chroot: ""
    pidfile: ""
    use-syslog: no
    module-config: "iterator"
    cache-max-ttl: 0  # so that two answers to one query do not differ in their TTLs
stub-zone:
    name: example.org
    stub-addr: 127.0.0.1@5300
"""
# Mounted in a mount namespace of the browser's own.
WITH_RESOLVER = ("unshare", "-m", "sh", "-c", 'mount --bind "$0" /etc/resolv.conf && exec "$@"')


def program(name):
    path = find_program(name)
    assert path, f"{name} is missing; install the packages in scripts/debian-packages.txt"
    return path


def start(lab, end, address, port, *command, **options):
    process = lab.spawn(end, *command, **options)

    def listens():
        assert process.poll() is None, command
        with end.open_socket(kind=socket.SOCK_STREAM) as sock:
            return sock.connect_ex((address, port)) == 0

    eventually(listens)
    return process


@pytest.fixture
def network(tmp_path):
    zone = tmp_path / "example.org.zone"
    zone.write_text(zone_text(records="\n".join(f"{host} A {SITE}" for host in HOSTS)))
    (tmp_path / "unbound.conf").write_text(UNBOUND)
    (tmp_path / "hours.html").write_text("<title>Opening hours</title>")
    with Lab() as lab:
        server = lab.server
        for end, address in ((server, SITE), (lab.client, PLAIN)):
            end.run(program("ip"), "address", "add", f"{address}/24", "dev", end.interface)
        authority = (*HAIRPIN, "serve", f"example.org={zone}", "--listen", "127.0.0.1:5300")
        start(lab, server, "127.0.0.1", 5300, *authority, "--state-dir", tmp_path / "state")
        site = (sys.executable, "-m", "http.server", "-b", SITE, "-d", tmp_path, "80")
        start(lab, server, SITE, 80, *site)
        resolver = (program("unbound"), "-c", tmp_path / "unbound.conf")
        unbound = start(lab, server, FORWARDER, 5353, *resolver)
        suggest = (
            *(*HAIRPIN, "suggest", "serve", "--upstream", f"{FORWARDER}:5353"),
            *("--listen", FORWARDER, "--redirect", FORWARDER, "--zones", zone),
            *("--clients", "192.0.2.0/24", "--opt-in", OPTED_IN, "--state-dir", tmp_path / "state"),
        )
        forwarder = start(lab, server, FORWARDER, 53, *suggest)
        yield SimpleNamespace(lab=lab, unbound=unbound, forwarder=forwarder)


@contextlib.contextmanager
def phone_browser(lab, folder):
    (folder / "resolv.conf").write_text(f"nameserver {FORWARDER}\n")
    driver = (*WITH_RESOLVER, folder / "resolv.conf", program("chromedriver"), "--port=9515")
    start(lab, lab.client, "127.0.0.1", 9515, *driver, env=os.environ | {"HOME": str(folder)})
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    for flag in (
        *("headless", "disable-gpu", "disable-background-networking", "no-proxy-server"),
        "no-sandbox",  # Chromium refuses to run as root with it
        "blink-settings=scriptEnabled=false",
        f"user-data-dir={folder / 'profile'}",
    ):
        options.add_argument(f"--{flag}")
    screen = {"width": 360, "height": 640, "pixelRatio": 2, "touch": False}
    options.add_experimental_option("mobileEmulation", {"deviceMetrics": screen})
    config = ClientConfig("http://127.0.0.1:9515", proxy=Proxy({"proxyType": "DIRECT"}))
    with (
        lab.client.entered(),
        webdriver.Remote(config.remote_server_addr, options=options, client_config=config) as page,
    ):
        yield page


def rcode(name, source, tcp=False):
    wire = dns.message.make_query(name, "A").to_wire()
    return dns.message.from_wire(ask_bytes(53, wire, source, tcp, FORWARDER)).rcode()


def test_browser_follows_a_suggestion_and_opts_out(network, tmp_path):
    with phone_browser(network.lab, tmp_path) as page:
        page.get("http://libarry.example.org/hours.html")
        assert page.find_element(By.TAG_NAME, "h1").text == "libarry.example.org does not exist"
        first = page.find_element(By.CSS_SELECTOR, "li a")
        assert first.text == "library.example.org"
        assert first.rect["height"] >= 44
        first.click()
        eventually(lambda: page.title == "Opening hours")
        assert page.current_url == "http://library.example.org/hours.html"

        page.get(f"http://{'m' * 63}.example.org/")
        assert page.execute_script("return document.documentElement.scrollWidth") == 360
        assert rcode("mial.example.org", OPTED_IN) == dns.rcode.NOERROR
        page.find_element(By.TAG_NAME, "button").click()
        eventually(lambda: page.title == "Name suggestions")
        assert page.find_element(By.TAG_NAME, "h1").text == "Suggestions are off"
        assert rcode("mial.example.org", OPTED_IN) == dns.rcode.NXDOMAIN


def test_others_get_unbounds_own_bytes_and_servfail_once_it_is_dead(network):
    with network.lab.client.entered():
        for tcp in (False, True):
            for name, expected in (("mial", dns.rcode.NXDOMAIN), ("mail", dns.rcode.NOERROR)):
                wire = dns.message.make_query(f"{name}.example.org", "A", use_edns=0).to_wire()
                through = ask_bytes(53, wire, PLAIN, tcp, FORWARDER)
                assert through == ask_bytes(5353, wire, PLAIN, tcp, FORWARDER)
                assert dns.message.from_wire(through).rcode() == expected
        stop_process(network.unbound)
        for tcp in (False, True):
            assert rcode("mail.example.org", OPTED_IN, tcp) == dns.rcode.SERVFAIL
    stop_process(network.forwarder)
    assert network.forwarder.returncode == 0
