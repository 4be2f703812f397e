"""`hairpin demo`."""

import sys

import dns.exception

from hairpin.control.client import ServerError
from hairpin.control.lab.demo import tour
from hairpin.control.lab.network import LabError, exit_on_signals


def demo() -> None:
    """Serve a small zone, show which tier answers, swap the zone under load, and print the rate.

    With root it runs from XDP, in network namespaces of its own. Without, it runs the userspace
    tier on loopback. It cleans up after itself, also on Ctrl-C.
    """
    try:
        with exit_on_signals():
            tour.run(lambda line: print(line, flush=True))
    except BrokenPipeError:
        raise
    except (tour.DemoError, LabError, ServerError, OSError, dns.exception.DNSException) as error:
        sys.exit(f"hairpin demo: {error}")
