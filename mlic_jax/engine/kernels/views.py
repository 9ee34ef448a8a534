"""Tensors as the kernels take them. Slices, crops, windows, blocks and halves are all ways to walk the same memory."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

WHOLE = -1  # in place of a half's parity
Walk = tuple[int, int, int, int]  # the last four fields of an `Axis`


@dataclasses.dataclass(eq=False)
class Buffer:
    """A part of an arena, `offset` bytes from its start. Like an array, it counts its size in elements."""

    size: int
    dtype: np.dtype
    offset: int = 0


class Axis(NamedTuple):
    """Memory holds `length` places, `pitch` elements apart, and the view has so many `positions`.

    Position i sees `window` places from `start` + i · `stride`. Those outside the memory read as zeros.
    """

    length: int
    pitch: int
    positions: int
    window: int = 1
    stride: int = 1
    start: int = 0


class View(NamedTuple):
    """A matrix, with a row for each position or for those of one half, and a column for each channel of its window."""

    memory: Buffer | np.ndarray
    offset: int
    channels: int
    down: Axis
    across: Axis
    half: int = WHOLE
    links: tuple[tuple[str, Any], ...] = ()  # each an operation of links.h, and a view or the bits of a number

    @classmethod
    def dense(cls, memory: Buffer | np.ndarray, height: int, width: int, channels: int) -> "View":
        return cls(memory, 0, channels, Axis(height, width * channels, height), Axis(width, channels, width))

    def channel_range(self, start: int, stop: int) -> "View":
        return self._replace(offset=self.offset + start, channels=stop - start)

    def windows(self, down: Walk, across: Walk) -> "View":
        """Returns the windows of a view that has none. A walk's start counts this view's positions."""
        return self._replace(
            down=Axis(*self.down[:2], *down[:3], self.down.start + down[3]),
            across=Axis(*self.across[:2], *across[:3], self.across.start + across[3]),
        )

    def fields(self) -> tuple[int, ...]:
        """Returns the end of a `Tensor` of call.h, once it is sure that the view lies within its memory."""
        last = (self.down.length - 1) * self.down.pitch + (self.across.length - 1) * self.across.pitch
        if self.down.length * self.across.length and not 0 <= self.offset <= self.memory.size - last - self.channels:
            raise ValueError(f"a view must lie within its memory of {self.memory.size} elements")
        return len(self.links), self.channels, *self.down, *self.across, self.half
