"""Pipeline registers that are made only where a later stage reads them."""

from collections.abc import Callable
from functools import reduce
from operator import and_
from typing import Any
from weakref import WeakKeyDictionary

from amaranth import Module, Signal, Value

# A register may first be read under an `If`, yet must load regardless. So loads wait here.
_LOADS: WeakKeyDictionary[Module, list[tuple[Any, Any]]] = WeakKeyDictionary()

# Only what starts or counts work is cleared by a reset. All else is ignored without it.
_RESET = ("valid", "claimed", "search", "shorten", "again", "ended", "written")


def finish(m: Module) -> Module:
    """End a module that has Stages."""
    for conditions, load in _LOADS.pop(m):
        wires = [wire for wire in conditions if isinstance(wire, Value)]
        if wires:
            with m.If(reduce(and_, wires)):
                m.d.sync += load
        else:
            m.d.sync += load
    return m


class Stage:
    """The values that belong to one item in one clock cycle, as attributes.

    Reading a value that an earlier stage defined adds the registers that carry it here.
    """

    def __init__(self, m: Module, enable: Any = 1, **values: Any) -> None:
        self._enable = enable
        self._previous: Stage | None = None
        self._number = 0
        self._values = values
        self._loads = _LOADS.setdefault(m, [])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or (name not in self._values and self._previous is None):
            raise AttributeError(name)
        if name not in self._values:
            self.load(**{name: getattr(self._previous, name)})
        return self._values[name]

    def next(self, **values: Any) -> "Stage":
        """The stage one cycle later, which holds `values`."""
        stage = object.__new__(Stage)
        stage._loads, stage._enable = self._loads, self._enable
        stage._previous, stage._number, stage._values = self, self._number + 1, {}
        stage.load(**values)
        return stage

    def define(self, **values: Any) -> None:
        """Name expressions of this stage's own registers."""
        self._values.update(values)

    def load(self, **values: Any) -> None:
        """Add registers to this stage, loaded from expressions of the one before."""
        for name, value in values.items():
            self.hold(name, value, when=1)

    def hold(self, name: str, value: Any, when: Any) -> None:
        """Add a register that keeps its value except `when`."""
        self.fold(name, value.shape(), lambda _: value, when)

    def fold(self, name: str, shape: Any, update: Callable[[Any], Any], when: Any) -> None:
        """Add a register that becomes `update(itself)` on `when`."""
        register = Signal(shape, name=f"{name}_{self._number}", reset_less=name not in _RESET)
        self._loads.append(((self._enable, when), register.eq(update(register))))
        self._values[name] = register
