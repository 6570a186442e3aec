"""A keyed conversation as JSON, for a file, for Redis, and to carry it into an edited spec.

States go by name. One that has lost its name is found by the labels that led to it.
"""

from __future__ import annotations

import base64
import json
from functools import lru_cache
from typing import Any

from pstwisted.language.automaton import Branch, Spec, State
from pstwisted.monitor.clocks import Clocks, Stamp
from pstwisted.monitor.exchanges import Exchange
from pstwisted.monitor.keyed import KeyedCursor
from pstwisted.monitor.payloads import UNKNOWN, Unanswered
from pstwisted.monitor.possibilities import Possibility
from pstwisted.monitor.variables import NO_VARIABLES, Variables


@lru_cache(maxsize=4)
def _ways(spec: Spec) -> dict[State, list[str]]:
    """The labels on a shortest way to each state."""
    ways: dict[State, list[str]] = {spec.entry: []}
    for state in spec.entry.reachable():
        for branch in state.branches:
            ways.setdefault(branch.next, [*ways[state], branch.label][:100])
    return ways


@lru_cache(maxsize=4)
def _by_name(spec: Spec) -> dict[str, State]:
    return {state.name: state for state in (*spec.latencies, *spec.states, spec.end)}


def _wait(owner: Clocks | Exchange) -> dict[str, Any]:
    return {"wait": [owner.stamp, owner.is_counted, owner.is_reported]} if owner.stamp else {}


def _restore_wait(owner: Clocks | Exchange, saved: dict[str, Any]) -> None:
    if "wait" in saved:
        stamp, owner.is_counted, owner.is_reported = saved["wait"]
        owner.stamp = Stamp(*stamp)


def _times(clocks: Clocks | None) -> dict[str, Any]:
    if clocks is None:
        return {}
    kept = {"marks": dict(clocks.marks), "held": clocks.held, "lead": clocks.recorded_lead}
    return {"clocks": kept | _wait(clocks)}


def snapshot(cursor: KeyedCursor) -> dict[str, Any]:
    cursor.catch_up()
    cursor.release_holder()
    calls = [*cursor.exchanges.all()] if cursor.exchanges else []
    numbers: dict[object, int] = {call: number for number, (_, _, call) in enumerate(calls)}
    ways: dict[str, list[str] | None] = {}

    def name(state: State) -> str:
        ways[state.name] = _ways(cursor.policy.spec).get(state)
        return state.name

    def value(given: object) -> list[Any]:
        if isinstance(given, bytes):
            return ["bytes", base64.b64encode(given).decode()]
        if isinstance(given, Unanswered):
            return ["unanswered", numbers.get(given.call)]
        return ["unknown", None] if given is UNKNOWN else ["json", json.dumps(given, default=str)]

    def variables(given: Variables) -> dict[str, Any]:
        return {key: [*value(each), key in given.hidden] for key, each in given.values.items()}

    def branch(given: Branch | None) -> list[str] | None:
        return [name(given.state), given.label] if given else None

    places = cursor.possibilities or [Possibility(cursor.state, cursor.variables)]
    return {
        "session": cursor.session,
        "index": cursor.index,
        "pool": cursor.pool,
        "issued": cursor.has_issued_key,
        "places": [
            {
                "state": name(each.state),
                "payloads": variables(each.variables),
                "assumes": [
                    [numbers[call], [*map(branch, answers)]]
                    for call, answers in each.assumes.items()
                    if call in numbers
                ],
            }
            for each in places
        ],
        "calls": [
            {
                "kind": kind,
                "key": key,
                "state": call.state and name(call.state),
                "payloads": variables(call.variables),
                "anytime": call.is_anytime,
                **_wait(call),
            }
            for kind, key, call in calls
        ],
        "counts": {p.state.name: p.saved(tally) for p, tally in (cursor.tallies or {}).items()},
        "recent": [*map(branch, cursor.recent)],
        "ways": ways,
        **_times(cursor.clocks),
    }


def restore(cursor: KeyedCursor, saved: dict[str, Any]) -> bool:
    """Put the cursor where the snapshot says. False: its state is gone, so it restarts."""
    policy, spec = cursor.policy, cursor.policy.spec
    cursor.use_protocol(cursor.traits, cursor.max_pending)

    def state(name: str | None) -> State | None:
        found, way = _by_name(spec).get(name or ""), saved["ways"].get(name)
        if found is None and way is not None:
            found = spec.entry
            for label in way:
                found = (found and label in found.by_label and found.by_label[label].next) or None
        return found

    def branch(given: list[str] | None) -> Branch | None:
        found = state(given[0]) if given else None
        return found.by_label.get(given[1]) if given and found else None

    def value(kind: str, given: Any) -> object:
        if kind == "unanswered":
            return Unanswered(None if given is None else calls[given])
        if kind == "unknown":
            return UNKNOWN
        return base64.b64decode(given) if kind == "bytes" else json.loads(given)

    def variables(given: dict[str, Any]) -> Variables:
        values = {name: value(*each[:2]) for name, each in given.items()}
        hidden = frozenset(name for name, each in given.items() if each[2])
        return Variables(values, hidden) if values else NO_VARIABLES

    calls = [Exchange(state(each["state"]), is_anytime=each["anytime"]) for each in saved["calls"]]
    exchanges = cursor.pair()
    for call, each in zip(calls, saved["calls"], strict=True):
        call.variables = variables(each["payloads"])
        _restore_wait(call, each)
        exchanges.put_back(each["kind"], each["key"] and tuple(each["key"]), call)
    places = [
        Possibility(
            found,
            variables(each["payloads"]).kept_at(found),
            None,
            {calls[number]: frozenset(map(branch, answers)) for number, answers in each["assumes"]},
        )
        for each in saved["places"]
        if (found := state(each["state"]))
    ]
    if places:
        cursor.state, cursor.variables = places[0].state, places[0].variables
        cursor.possibilities = places if len(places) > 1 else None
    if (clocks := cursor.clocks) and (times := saved.get("clocks")):
        clocks.marks = {label: Stamp(*stamp) for label, stamp in times["marks"].items()}
        clocks.held, clocks.recorded_lead, clocks.state = times["held"], times["lead"], cursor.state
        _restore_wait(clocks, times if places else {})
    cursor.session, cursor.index, cursor.pool = saved["session"], saved["index"], saved["pool"]
    cursor.has_issued_key, cursor.version = saved["issued"], cursor.version + 1
    cursor.recent = [*filter(None, map(branch, saved["recent"]))]
    cursor.alarms, cursor.tallies = {}, {} if policy.scope == "session" else None
    for name, counts in saved["counts"].items():
        found = state(name)
        if cursor.tallies is not None and found and (point := policy.points[found.id]):
            cursor.tallies[point] = point.new_tally()
            point.restore(cursor.tallies[point], counts["labels"], counts["rules"], counts)
    return bool(places)
