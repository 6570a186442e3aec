"""The part of a cursor that judges where a conversation stops: ``end`` branches, ``complete``."""

from __future__ import annotations

from pstwisted.language.automaton import Branch, State
from pstwisted.language.directives import Party
from pstwisted.monitor.events import expected_phrase
from pstwisted.monitor.timing import Timing
from pstwisted.monitor.variables import Breach

_LEAVERS: dict[str, Party] = {"client_closed": "client", "server_closed": "server"}


class Leaving(Timing):
    _has_stopped = False
    #: A branch that is warned about, and that its leaving took further in that direction.
    left_warned: Branch | None = None

    def stop(self, reason: str) -> str:
        """No more is judged, for that reason of ``session_ended``. The result is the true one."""
        if self._has_stopped or not self.policy.spec.minds_stops:
            return reason
        self._has_stopped, party = True, _LEAVERS.get(reason)
        if self.recorder:
            times = self.record_times(None) if self.clocks else {}
            self.recorder.close(reason, self.time(), times)
        self.give_up_waiting(party)
        if party is None or not self.index or self.recovery:
            return reason
        places = self._places()
        unfinished = [each for each in places if not self._may_leave(party, each)]
        if unfinished and self.policy.spec.directives.complete:
            expected = expected_phrase(tuple(unfinished[0].by_label))
            breach = Breach("unfinished", f"it left at {unfinished[0].name}; {expected}")
            breach.state = unfinished[0]
            self.violate(party, breach, None, self.index + 1)
        if unfinished:
            return reason
        for branch in filter(None, (state.leaving for state in places)):
            self.left_warned = self.deepened(branch, self.count_aside(branch)) or self.left_warned
        return "completed" if places else reason

    def _places(self) -> list[State]:
        """The states in which a message is awaited. Of several possibilities, one is enough."""
        exchanges = self.exchanges
        calls = (*exchanges.pending.values(), *exchanges.unpaired) if exchanges else ()
        possible = [each.state for each in self.possibilities or ()]
        main = next((each for each in possible if each.leaving or not each.branches), self.state)
        beside = (call.state for call in calls if call.state and not call.before)
        return [state for state in (*beside, main) if state.branches]

    def _may_leave(self, party: Party, state: State) -> bool:
        return state.leaving is not None and self.policy.senders[state.id] == party
