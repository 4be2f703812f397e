"""Ways in which servers are wired. Each has cables of its own, so one server can take them all."""

from dataclasses import dataclass

from .machine import VIRTIO, Cable


@dataclass(frozen=True)
class Rig:
    name: str  # also of the link that has the server's addresses; the client's is NAME-far
    title: str
    cables: tuple[Cable, ...]
    served: tuple[str, ...]  # for -i
    near: tuple[str, ...] = ()  # for `ip`, on the server's side
    far: tuple[str, ...] = ()
    native_from: tuple[int, int] | None = None  # the kernel from which it must get native XDP


_ALWAYS = (0, 0)
# A host that merges no packets for the card, so that `auto` has no reason to avoid XDP.
_PLAIN = f"{VIRTIO},guest_tso4=off,guest_tso6=off,guest_ecn=off,guest_ufo=off"


def _card(
    name: str, title: str, card: str, native_from: tuple[int, int] | None, mtu: int = 1500
) -> Rig:
    near, far = ((f"link set {end} mtu {mtu}",) for end in (name, f"{name}-far"))
    return Rig(name, title, (Cable(name, card),), (name,), near, far, native_from)


def _enslave(master: str, kind: str, ports: list[str]) -> tuple[str, ...]:
    joins = (f"link set {port} master {master}" for port in ports)
    return f"link add {master} type {kind}", *joins, f"link set {master} up"


def _bond(name: str, title: str, mode: str, card: str = _PLAIN, *, cards: bool = False) -> Rig:
    lacp = mode == "802.3ad"
    cables = tuple(Cable(f"{name}{n}", card, taps=not lacp) for n in (0, 1))
    # Against active-backup the far end sends on both cables, as a switch does when it floods.
    far_mode = "802.3ad lacp_rate fast" if lacp else "broadcast"
    own_mode = f"{far_mode} xmit_hash_policy layer3+4" if lacp else mode
    ports = [cable.name for cable in cables]
    return Rig(
        name,
        title,
        cables,
        tuple(ports) if cards else (name,),
        _enslave(name, f"bond miimon 100 mode {own_mode}", ports),
        _enslave(f"{name}-far", f"bond miimon 100 mode {far_mode}", [f"{p}-far" for p in ports]),
        _ALWAYS if card == _PLAIN else None,
    )


def _vlan(name: str, title: str, card: str) -> Rig:
    bond = _bond(f"{name}b", title, "active-backup", card)
    near, far = (
        (*before, f"link add link {bond.name}{end} name {name}{end} type vlan id 7")
        for before, end in ((bond.near, ""), (bond.far, "-far"))
    )
    return Rig(name, title, bond.cables, bond.served, near, far, bond.native_from)


def _bridge(name: str, title: str, *, port: bool) -> Rig:
    cable = Cable(f"{name}0", _PLAIN)
    near, far = (_enslave(name + end, "bridge", [cable.name + end]) for end in ("", "-far"))
    served = cable.name if port else name
    return Rig(name, title, (cable,), (served,), near, far, _ALWAYS if port else None)


RIGS = {
    rig.name: rig
    for rig in (
        _card("virtio", "virtio_net", _PLAIN, _ALWAYS),
        _card("merging", "virtio_net, merging", VIRTIO, None),
        _card("jumbo", "virtio_net, MTU 9000", _PLAIN, (6, 3), mtu=9000),
        _card("small", "virtio_net, mrg_rxbuf=off", f"{VIRTIO},mrg_rxbuf=off", None),
        _card("e1000", "e1000, which has no native XDP", "e1000", None),
        _card("vmx", "vmxnet3", "vmxnet3", None),
        _bond("backup", "an active-backup bond", "active-backup"),
        _bond("cards", "the cards of an active-backup bond", "active-backup", cards=True),
        _bond("lacp", "an 802.3ad bond", "802.3ad"),
        _vlan("vlan", "a VLAN over a bond", _PLAIN),
        _vlan("strip", "a VLAN over a bond whose cards strip tags", "vmxnet3"),
        _bridge("bridge", "a bridge", port=False),
        _bridge("port", "a bridge's port", port=True),
    )
}
SHORT = ("virtio", "e1000", "vlan")
