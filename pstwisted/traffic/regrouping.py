"""Giving a trace's records to the conversations that a key names, as a live link would have.

A trace holds no cookie, header or token, so only ``client`` and ``by:NAME`` can be applied later.
"""

from collections import defaultdict, deque
from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import count

from pstwisted.errors import InputError, printable
from pstwisted.language.directives import OTHER_PARTY
from pstwisted.language.secrets import REDACTED
from pstwisted.managers.http.manager import HTTPManager
from pstwisted.managers.registry import ManagerClass
from pstwisted.monitor.keys import Key, payload_key
from pstwisted.monitor.message import Message
from pstwisted.monitor.naming import UNNAMED
from pstwisted.monitor.policy import Policy
from pstwisted.monitor.traits import Reply
from pstwisted.stats.store import client_pool
from pstwisted.traffic.trace import Record


@dataclass(slots=True)
class _Group:
    session: str
    seen: float | None


class Regrouping:
    def __init__(self, policy: Policy, manager: ManagerClass, timeout: float, path: str) -> None:
        self._policy, self._manager, self._timeout, self._path = policy, manager, timeout, path
        self._groups: dict[bytes, _Group] = {}
        self._numbers = count(1)
        #: The session and the new id of each request that awaits its answer. None is an other.
        self._by_id: dict[tuple[str, str, Hashable], tuple[str, str] | None] = {}
        self._in_order: defaultdict[str, deque[tuple[str, str] | None]] = defaultdict(deque)
        #: The connections that carried conversations which were recorded with a key.
        self._links: set[str] = set()
        #: Under ``by:NAME``, the messages whose records do not have that payload.
        self.lacking = 0

    def regrouped(self, record: Record, labels: tuple[str, ...]) -> Record | None:
        """None says that it belongs to its connection, and to no conversation."""
        key, fields = self._policy.key, record.fields
        key = None if key and key.kind in ("session", "connection") else key
        self._note_link(record)
        if "key" in fields and (key is None or fields["key"] == str(key)):
            self._links.add(str(fields.get("id")).rpartition("/")[0])
            return record
        if key is None:
            return None if record.session in self._links else record
        if call := self._by_id.get((record.session, "client", fields.get("unanswered"))):
            if fields.get("because") != "resumable":
                del self._by_id[record.session, "client", fields["unanswered"]]
            return _moved(record, call[0], key, unanswered=call[1])
        fault = fields.get("fault")
        if fault and "branch" not in fault and fault["reason"] in ("framing", "payload"):
            return None
        if fields.get("aside") or (fault and "index" in fault):
            return None
        session, id = record.session, fields.get("id")
        asked = (session, OTHER_PARTY[record.party], id)
        if fields.get("answers") is not False and asked in self._by_id:
            call = self._by_id.pop(asked)
        elif id is None and record.party == "server" and self._in_order.get(session):
            kind = self._manager._traits.reply_kind
            is_interim = kind and kind(Message(labels, None)) is Reply.INTERIM
            call = None if is_interim else self._in_order[session].popleft()
        elif fields.get("answers") or (record.party == "server" and self._only_answers):
            call = None
        else:
            return self._request(record, labels, key)
        return _moved(record, call[0], key, id=call[1], answers=True) if call else None

    def _note_link(self, record: Record) -> None:
        if record.fields.get("over") == "http" and "key" not in record.fields:
            self._links.add(record.session)

    def is_of_link(self, record: Record) -> bool:
        """For a record made under this policy: whether it belongs to no conversation."""
        self._note_link(record)
        key = self._policy.key
        if key and key.kind == "session":
            return record.session in self._links
        return bool(key) and "key" not in record.fields

    @property
    def _only_answers(self) -> bool:
        has_calls = bool(self._manager._traits.answer_labels)
        return issubclass(self._manager, HTTPManager) or bool(self._links and not has_calls)

    def _request(self, record: Record, labels: tuple[str, ...], key: Key) -> Record | None:
        policy, fields, id = self._policy, record.fields, record.fields.get("id")
        if cancelled := self._by_id.get((record.session, record.party, fields.get("cancels"))):
            return _moved(record, cancelled[0], key, cancels=cancelled[1])
        is_other = policy.spec.directives.allows_others and policy.naming[labels] is UNNAMED
        call = moved = None
        if not is_other:
            call = self._session_of(record, key), f"{record.session}/{next(self._numbers)}"
            moved = _moved(record, call[0], key)
        elif key.kind == "client" and client_pool(fields.get("client")).encode() in self._groups:
            self._session_of(record, key)  # It keeps its conversation alive.
        if id is None and not self._expects_answer(record, labels):
            return moved
        if moved and call:
            moved.fields |= {"id": call[1], "answers": False}
        if not fields.get("refused"):
            if id is None:
                self._in_order[record.session].append(call)
            else:
                self._by_id[record.session, record.party, id] = call
        return moved

    def _expects_answer(self, request: Record, labels: tuple[str, ...]) -> bool:
        policy, traits = self._policy, self._manager._traits
        if request.party == "server" or traits.answer_labels:
            return False
        is_one_way = labels[0] in policy.spec.labels and policy.answered.isdisjoint(labels)
        return traits.takes_turns or not is_one_way

    def _session_of(self, record: Record, key: Key) -> str:
        value, now = self._value(record, key), record.time
        group = self._groups.get(value) if value else None
        if group is None or (now and group.seen and now - group.seen >= self._timeout):
            group = _Group(f"{record.session}.{next(self._numbers)}", now)
            if value:
                self._groups[value] = group
        group.seen = now
        return group.session

    def _value(self, record: Record, key: Key) -> bytes | None:
        fields, place = record.fields, f"{self._path}:{record.line}"
        if key.kind == "client":
            return client_pool(fields.get("client")).encode()
        if key.is_issued:
            raise InputError(
                f"{place}: this was recorded by {printable(fields.get('key', 'connection')[:80])}, "
                f"and a trace holds no {key.kind}s, so it cannot be grouped by {key}; record it "
                f"with --conversation {key}, or give a capture or a HAR file"
            )
        payload = dict(fields.get("payload", {}))
        if issubclass(self._manager, HTTPManager) and (request := record.request):
            payload |= self._manager.routes_of(request, self._policy.spec)[1]
        if key.name in fields.get("withheld", ()) or REDACTED in str(payload.get(key.name)):
            raise InputError(
                f"{place}: the trace withholds {key.name}, so it cannot be grouped by {key}; "
                f"record it with --conversation {key}"
            )
        value = payload_key(key.name, Message((record.label,), payload), None)
        self.lacking += value is None
        return value

    def finish(self) -> None:
        """Refuse a trace in which nothing had the key."""
        if (key := self._policy.key) and self.lacking and not (self._groups or self._links):
            raise InputError(
                f"{self._path}: no record has the payload {key.name}, so it cannot be grouped by "
                f"{key}; record it with --conversation {key}"
            )


def _moved(record: Record, session: str, key: Key, **more: object) -> Record:
    return replace(record, session=session, fields={**record.fields, "key": str(key), **more})
