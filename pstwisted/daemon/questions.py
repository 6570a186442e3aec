"""Asking every worker a question, and waiting for their answers."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import count
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.defer import TimeoutError as Overdue

#: Seconds after which a worker that is stuck is no longer waited for. It still gets the question.
_PATIENCE = 2.0


class Questions:
    def __init__(
        self, clock: Any, workers: Callable[[], Iterable[int]], tell_all: Callable[..., object]
    ) -> None:
        self._clock, self._workers, self._tell_all = clock, workers, tell_all
        self._numbers = count()
        #: By number: who has yet to answer, the answers so far, and what fires after the last.
        self._open: dict[int, tuple[set[int], list[Any], Deferred[None]]] = {}

    async def ask(self, question: str, about: object) -> list[Any]:
        number = next(self._numbers)
        awaited, answers, done = self._open[number] = (set(self._workers()), [], Deferred())
        self._tell_all(question, (number, about))
        if awaited:
            with suppress(Overdue):
                await done.addTimeout(_PATIENCE, self._clock)
        del self._open[number]
        return answers

    def hear(self, worker: int, number: int, answer: object) -> None:
        if number in self._open:
            awaited, answers, done = self._open[number]
            answers.append(answer)
            awaited.discard(worker)
            if not awaited:
                done.callback(None)
