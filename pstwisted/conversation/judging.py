"""The states of the judge, and which may follow which."""

from enum import Enum


class Judging(Enum):
    READING = "waiting for a message"
    GATHERING = "holding a body, until all of it has come and can be read"
    DECIDING = "waiting for an assertion's helper"
    PARTING = "passing on the rest of the last message"
    SWITCHED = "the parties have left the protocol; ``switch`` says for what"
    STOPPED = "nothing more is judged; ``ending`` says why"

    __hash__ = object.__hash__  # Enum's own is written in Python.


READING, GATHERING, DECIDING, PARTING, SWITCHED, STOPPED = Judging
TRANSITIONS = {
    READING: {GATHERING, DECIDING, PARTING, SWITCHED, STOPPED},
    GATHERING: {READING, PARTING, STOPPED},
    DECIDING: {READING, PARTING, STOPPED},
    PARTING: {STOPPED},
    SWITCHED: {READING, STOPPED},  # It reads on when the monitor terminates TLS.
    STOPPED: set(),
}
