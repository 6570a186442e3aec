"""The transcripts that the page can show: a bounded number, those that caused something first."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

from pstwisted.report.transcripts import ASKED, LATEST, MOST_EVENTS, MOST_MESSAGES, is_evidence

#: How many are kept in all, and of one client.
_MOST, _OF_ONE_CLIENT = 300, 12


@dataclass(slots=True)
class _Kept:
    transcript: dict[str, Any]
    reason: int


def merged(before: dict[str, Any] | None, transcript: dict[str, Any]) -> dict[str, Any]:
    """A process may have forgotten a conversation's start, or have seen only a part of it."""
    if before is None:
        return transcript
    events = before["events"] + [e for e in transcript["events"] if e not in before["events"]]
    marks = [event.get("index", 0) for event in events[:MOST_EVENTS]]
    if before["fingerprint"] != (fingerprint := transcript["fingerprint"] or before["fingerprint"]):
        before = before | {"messages": [each | {"branch": None} for each in before["messages"]]}
    by_index = {each["index"]: each for each in before["messages"] + transcript["messages"]}
    messages = [by_index[index] for index in sorted(by_index)]
    earlier = [each for each in messages[:-LATEST] if is_evidence(each["index"], marks)]
    return transcript | {
        "names": sorted({*before["names"], *transcript["names"]})[:MOST_EVENTS],
        "fingerprint": fingerprint,
        "messages": earlier[:MOST_MESSAGES] + messages[-LATEST:],
        "events": events[:MOST_EVENTS],
        "ending": transcript["ending"] or before["ending"],
    }


class Archive:
    def __init__(self) -> None:
        #: By session, the least lately published first.
        self._kept: dict[str, _Kept] = {}
        self._by_name: dict[str, dict[str, _Kept]] = {}

    def get(self, session: str) -> dict[str, Any] | None:
        kept = self._kept.get(session)
        return kept.transcript if kept else None

    def keep(self, transcript: dict[str, Any], reason: int) -> None:
        session = transcript["session"]
        kept = _Kept(merged(self.get(session), transcript), reason)
        if session in self._kept:
            kept.reason = max(reason, self._drop(session).reason)
        # Room is made first, so that the newest can always be shown.
        for name in kept.transcript["names"]:
            self._make_room(self._by_name.get(name, {}), _OF_ONE_CLIENT)
        self._make_room(self._kept, _MOST)
        self._kept[session] = kept
        for name in kept.transcript["names"]:
            self._by_name.setdefault(name, {})[session] = kept

    def _make_room(self, among: dict[str, _Kept], most: int) -> None:
        if len(among) >= most:
            self._drop(min(among, key=lambda session: among[session].reason))

    def _drop(self, session: str) -> _Kept:
        kept = self._kept.pop(session)
        for name in kept.transcript["names"]:
            del self._by_name[name][session]
            if not self._by_name[name]:
                del self._by_name[name]
        return kept

    def evidence(self, name: str) -> list[dict[str, Any]]:
        """A line for each of a client's transcripts: the gravest first, then the latest."""
        theirs = [kept for kept in self._by_name.get(name, {}).values() if kept.reason != ASKED]
        return [_line(kept.transcript) for kept in sorted(theirs, key=lambda k: k.reason)[::-1]]

    def accounts(self, name: str) -> list[dict[str, Any]]:
        """The login names in a client's transcripts, each with how often it was given."""
        theirs = (kept.transcript["messages"] for kept in self._by_name.get(name, {}).values())
        sent = (each for said in theirs for each in said if each["from"] == "client")
        given = Counter(each["account"] for each in sent if "account" in each)
        return [{"account": account, "times": times} for account, times in given.most_common(10)]


def _line(transcript: dict[str, Any]) -> dict[str, Any]:
    messages, ending = transcript["messages"], transcript["ending"]
    return {
        "session": transcript["session"],
        "client": transcript["client"],
        "time": messages[-1]["time"] if messages else None,
        "messages": messages[-1]["index"] if messages else 0,
        "caused": [*dict.fromkeys(event["event"] for event in transcript["events"])],
        "reason": ending["reason"] if ending else None,
    }
