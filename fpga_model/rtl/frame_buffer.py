"""Holds each frame until the lookup has decided what becomes of it."""

from typing import Any

from amaranth import Module, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ..geometry import FRAME_BUFFER, MAX_FRAME, Geometry
from . import streams
from .memories import block_ram, read

_IN_FLIGHT = 16  # words that may still come after `room` is found wanting


class FrameBuffer(wiring.Component):
    """A frame can be read once its last word is written; `discard` forgets an unfinished one."""

    def __init__(self, geometry: Geometry) -> None:
        self._depth = geometry.words(FRAME_BUFFER)
        if geometry.words(MAX_FRAME) + _IN_FLIGHT >= self._depth:
            self._depth *= 2
        frames = streams.held_frames(geometry)
        super().__init__(
            {
                "write": In(1),
                "discard": In(1),
                "word": In(frames.members["payload"].shape),
                "room": Out(1),
                "frames": Out(frames),
            }
        )

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        word, out = self.word.as_value(), self.frames
        m.submodules.words = words = block_ram(len(word), self._depth)
        head, whole, tail, used = (
            Signal(range(self._depth), name=name) for name in ("head", "whole", "tail", "used")
        )
        port = words.write_port()
        m.d.comb += [port.en.eq(self.write), port.addr.eq(tail), port.data.eq(word)]
        with m.If(self.discard):
            m.d.sync += tail.eq(whole)
        with m.Elif(self.write):
            m.d.sync += tail.eq(tail + 1)
            with m.If(self.word.last):
                m.d.sync += whole.eq(tail + 1)
        m.d.sync += [used.eq(tail - head), self.room.eq(used < self._depth - _IN_FLIGHT)]

        advance, fetched = Signal(), Signal()
        payload = Signal(len(word), reset_less=True)
        m.d.comb += [advance.eq(~out.valid | out.ready), out.payload.eq(payload)]
        oldest = read(m, words, head, advance)
        with m.If(advance):
            m.d.sync += [fetched.eq(head != whole), out.valid.eq(fetched), payload.eq(oldest)]
            with m.If(head != whole):
                m.d.sync += head.eq(head + 1)
        return m
