"""A stream of visits to the three-way choice on which the methods are compared."""

from pstwisted import parse_spec
from pstwisted.monitor.policy import Policy

THREE_WAY = parse_spec("S = +{ !A()[0.2].S, !B()[0.3].S, !C()[0.5].S }")
SPECIFIED = (0.2, 0.3, 0.5)
CHANGED = (0.6, 0.15, 0.25)


class Stream:
    def __init__(self, method, random):
        (self.point,) = Policy(THREE_WAY, method=method).points
        self.tally = self.point.new_tally()
        self.random = random
        #: The checked branches on which a warning stands.
        self.suspects = set()
        self.alarms = 0

    def _report(self, tally, position):
        if tally.suspect(position):
            self.alarms += position not in self.suspects
            self.suspects.add(position)
        else:
            self.suspects.discard(position)

    def _visits(self, truth, most):
        for visit in range(1, most + 1):
            draw = self.random.random()
            self.point.visit(self.tally, (draw >= truth[0]) + (draw >= 1 - truth[2]), self._report)
            yield visit

    def alarms_in(self, truth, visits):
        before = self.alarms
        for _ in self._visits(truth, visits):
            pass
        return self.alarms - before

    def until_alarm(self, truth, most):
        """How many visits it takes for a new warning; None if more than ``most``."""
        before = self.alarms
        return next((visit for visit in self._visits(truth, most) if self.alarms > before), None)

    def until_clear(self, truth, most):
        return next((visit for visit in self._visits(truth, most) if not self.suspects), None)
