"""Choosing how freely states merge, by five-fold cross-validation.

Each fifth of the conversations is held out in turn, and tried on what was learnt from the rest.
A lenient learner rejects fewer of them, but knows less about what comes next. The leniency that is
chosen has the least sum of the two: the square root of the share that is rejected, and the nats
per message that it takes to predict the others. The root makes the last false alarms count most.
Prediction says little about rare messages, so a draft that is nearly usable must also go on
forbidding what it forbade. Swaps (see `swaps`) are allowed if they lower the same sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import ceil, log, sqrt
from typing import NamedTuple

from pstwisted.learning.merging import Node, simplify
from pstwisted.learning.swaps import allow_swaps, missing_swaps
from pstwisted.learning.tree import (
    STOP,
    Sample,
    build_tree,
    close_leaves,
    commonest,
    mark_ends,
    mark_stops,
)

_FOLDS = 5
_LENIENCIES = (4.0, 16.0, 64.0)
#: With fewer conversations, the differences between leniencies are chance.
_ENOUGH = 30
#: No leniency is sought for a draft that rejects no more than this share.
_NEGLIGIBLE = 0.005
#: A draft that rejects no more than the first share must keep the second of what it forbids.
_USABLE, _KEPT = 0.05, 0.98
#: Once so many conversations were tried and none was rejected, no more folds are.
_CONVINCING = 300
#: The messages that are learnt from to try one leniency. A repeated conversation counts once.
_BUDGET = 125_000


@dataclass(frozen=True)
class Learner:
    path: str
    #: Each request has its own answers, and one that was not seen is allowed.
    is_http: bool = False
    finds_ends: bool = True
    finds_stops: bool = False

    def learn(self, samples: Sequence[Sample], leniency: float) -> Node:
        samples = distinct(samples)
        root = build_tree(samples, self.path, by_request=self.is_http)
        if not root.edges:
            return root
        if self.finds_ends:
            mark_ends(root)
        if self.finds_stops:
            mark_stops(root, samples)
        root = simplify(root, leniency)
        if not self.is_http:
            close_leaves(root)
        return root


class Trial(NamedTuple):
    """How held-out conversations fared at one leniency."""

    leniency: float
    allows_swaps: bool
    tried: int
    #: Those with a message that was not allowed.
    rejected: int
    #: Those of the rest that stopped where there was no end.
    unfinished: int
    nats_per_message: float
    #: How many of the client's labels were not allowed at one of its turns, on average.
    forbidden: float

    @property
    def cost(self) -> float:
        return sqrt(self.rejected / max(self.tried, 1)) + self.nats_per_message

    @property
    def needs_no_tuning(self) -> bool:
        return self.tried < _ENOUGH or self.rejected <= _NEGLIGIBLE * self.tried


def distinct(samples: Sequence[Sample]) -> list[Sample]:
    found: dict[object, Sample] = {}
    for sample in samples:
        key = (sample.has_stopped, *((record.party, record.label) for record in sample.records))
        twin = found.get(key)
        found[key] = twin._replace(times=twin.times + sample.times) if twin else sample
    return [*found.values()]


def best_draft(learner: Learner, samples: Sequence[Sample], least: float) -> tuple[Node, Trial]:
    """The states, with no swaps yet, and how they fared. ``least`` is the leniency to start at."""
    root = learner.learn(samples, least)
    folds = _folds([sample for sample in samples if sample.records])
    best = strictest = _try(learner, folds, least)
    for leniency in (each for each in _LENIENCIES if each > least):
        if best.needs_no_tuning:
            break
        trial = _try(learner, folds, leniency)
        if trial.nats_per_message > best.cost:  # More leniency would only predict worse.
            break
        is_usable = best.rejected <= _USABLE * best.tried
        if is_usable and trial.forbidden < _KEPT * strictest.forbidden:
            break
        best = min(best, trial, key=lambda each: each.cost)
    if best.leniency != least:
        root = learner.learn(samples, best.leniency)
    if not best.needs_no_tuning and missing_swaps(root):
        best = min(best, _try(learner, folds, best.leniency, True), key=lambda each: each.cost)
    return root, best


def _folds(samples: list[Sample]) -> list[tuple[list[Sample], list[Sample]]]:
    """What to learn from, and what to try. Large traffic gives fewer folds, and then is thinned.

    Neighbours are held out together, since they are more alike than later traffic will be.
    """
    size = sum(len(sample.records) for sample in distinct(samples))
    samples = samples[:: ceil(size / _BUDGET) or 1]
    if len(samples) < _FOLDS:
        return []
    edges = [len(samples) * fold // _FOLDS for fold in range(_FOLDS + 1)]
    return [
        (distinct(samples[:start] + samples[end:]), distinct(samples[start:end]))
        for start, end in [*pairwise(edges)][-max(1, _BUDGET // size) :]
    ]


def _try(
    learner: Learner,
    folds: list[tuple[list[Sample], list[Sample]]],
    leniency: float,
    allows_swaps: bool = False,
) -> Trial:
    tried = rejected = unfinished = messages = turns = forbidden = 0
    nats = 0.0
    for known, held_out in folds:
        if tried >= _CONVINCING and not (rejected or (unfinished and learner.finds_stops)):
            break
        root = learner.learn(known, leniency)
        if allows_swaps:
            allow_swaps(root)
        labels = len({r.label for each in known for r in each.records if r.party == "client"})
        for records, times, has_stopped in held_out:
            tried, node = tried + times, root
            for record in records:
                if learner.is_http and not node.edges:
                    node = root
                if record.party == "client":
                    turns += times
                    forbidden += times * (labels - len(node.edges) + (STOP in node.edges))
                if edge := node.edges.get(record.label):
                    share = (edge[0] or 0.5) / (node.total or 0.5)  # A swap has no traffic.
                    nats, messages = nats - times * log(share), messages + times
                    node = edge[1].find()
                elif learner.is_http and record.party == "server":
                    node = commonest(node)
                else:
                    rejected += times
                    break
            else:
                unfinished += times * (has_stopped and bool(node.edges) and STOP not in node.edges)
    averages = nats / max(messages, 1), forbidden / max(turns, 1)
    return Trial(leniency, allows_swaps, tried, rejected, unfinished, *averages)
