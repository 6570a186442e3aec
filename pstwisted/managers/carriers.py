"""Carriers: a protocol's bytes inside another framing, such as a deflate stream.

A carrier gives the layer above it the inner bytes, and releases its own outer bytes unchanged once
all that they hold has been judged. Carriers stack, and none knows of the others.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol


class Carrier(Protocol):
    """One party's outer bytes. A fault in them is a `FramingError`."""

    @property
    def held(self) -> int:
        """How many outer bytes have been fed and not released."""

    @property
    def memory(self) -> int: ...

    @property
    def fault(self) -> str | None:
        """Why what was just released may not go on, if it may not."""

    def feed(self, outer: bytes) -> None: ...

    def read(self) -> bytes:
        """A bounded piece of the inner bytes. It is empty if more must be fed first."""

    def release(self, count: int) -> bytes:
        """So many more inner bytes have been judged. The result is the outer ones that may go."""

    def take_all(self) -> bytes:
        """Give up the outer bytes that are held."""


@dataclass(slots=True)
class _Layer:
    carrier: Carrier
    #: How many bytes that came before the carrier began have yet to be released.
    before: int


class CarrierStack:
    """It is fed the party's bytes, and gives those inside the innermost carrier."""

    def __init__(self) -> None:
        self._layers: list[_Layer] = []

    def push(self, carrier: Carrier, after: int) -> None:
        self._layers.append(_Layer(carrier, after))

    @property
    def held(self) -> int:
        return self._layers[0].before + self._layers[0].carrier.held

    @property
    def memory(self) -> int:
        return sum(layer.carrier.memory for layer in self._layers)

    @property
    def fault(self) -> str | None:
        return next(filter(None, (layer.carrier.fault for layer in self._layers)), None)

    def feed(self, outer: bytes) -> None:
        self._layers[0].carrier.feed(outer)

    def read(self, depth: int = 0) -> bytes:
        carrier = self._layers[-1 - depth].carrier
        while not (inner := carrier.read()):
            if depth + 1 == len(self._layers) or not (outer := self.read(depth + 1)):
                break
            carrier.feed(outer)
        return inner

    def release(self, judged: bytes) -> bytes:
        for layer in reversed(self._layers):
            plain = judged[: layer.before]
            layer.before -= len(plain)
            judged = plain + (
                b"" if layer.before else layer.carrier.release(len(judged) - len(plain))
            )
        return judged

    def take_all(self) -> bytes:
        return self._layers[0].carrier.take_all()
