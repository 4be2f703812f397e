"""A UDP socket in front of the simulator, so that `dig` can ask the hardware without a card."""

import select
import socket
import time
from ipaddress import ip_address

from .devices import SimulatedDevice
from .workload import frame

# The datagrams are framed as if they had come to here, since the design answers no loopback source.
LISTENER = ip_address("192.0.2.53"), 53
_HEADERS = 14 + 20 + 8


def relay(endpoint: socket.socket, device: SimulatedDevice, seconds: float) -> None:
    """What the design gives to the host gets no reply."""
    end = time.monotonic() + seconds
    while (left := end - time.monotonic()) > 0 and select.select([endpoint], [], [], left)[0]:
        message, client = endpoint.recvfrom(1472)
        device.send([frame(message, *LISTENER)])
        device.settle()
        for reply in device.tx.passed:
            endpoint.sendto(reply.frame[_HEADERS:], client)
        for port in (device.rx, device.tx, device.to_host):
            port.passed.clear()
