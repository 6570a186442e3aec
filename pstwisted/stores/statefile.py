"""``--state``: pooled counts and bans, kept over a restart. The format is in docs/formats.md."""

import json
import os
import shutil
from collections.abc import Callable, Iterator
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any

from twisted.internet.task import Cooperator
from twisted.internet.threads import deferToThreadPool
from twisted.logger import Logger

from pstwisted.errors import InputError
from pstwisted.monitor.policy import Policy
from pstwisted.stats.store import MemoryStore
from pstwisted.stats.tally import ChoicePoint
from pstwisted.stores import legacy
from pstwisted.stores.recentbans import RecentBans, read_ban
from pstwisted.stores.replacing import replace_privately
from pstwisted.stores.saving import SavingService
from pstwisted.textfiles import numbered_lines, open_text

FORMAT = "pstwisted-counts"
VERSION = 2
INTERVAL = 30.0

_log = Logger(namespace="pstmonitor")
#: For a saved choice: the one that it is now, and its labels and rules as they were saved.
_Plan = dict[str, tuple[ChoicePoint, list[str], str] | None]


class StateFile(SavingService):
    """Loads when it is made, and saves on a schedule and on stopping."""

    def __init__(self, reactor: Any, name: str, policy: Callable[[], Policy]) -> None:
        super().__init__(reactor, INTERVAL)
        self._path = path = Path(name)
        self._policy = policy
        #: What the operator should know about the file that was found.
        self.remark: str | None = None
        if not os.access(path.parent, os.W_OK):
            raise InputError(f"{path}: cannot write in its directory")
        if path.exists() and (path.is_dir() or path.stat().st_size):
            self._load()
        self._recent = RecentBans(path)
        #: Who was pardoned after the last save.
        self.pardoned = self._recent.load(self._store)
        self._saved = self._kept()

    @property
    def _store(self) -> MemoryStore:
        store = self._policy().store
        assert isinstance(store, MemoryStore)
        return store

    def _kept(self) -> set[tuple[str, str]]:
        policy = self._policy()
        return {(policy.scope, point.key) for point in policy.points if point}

    def _load(self) -> None:
        plan: _Plan | None = None
        with open_text(self._path) as file:
            for number, text in numbered_lines(file, str(self._path), lambda _: None):
                if not (line := text.strip().strip("\x1a")):
                    continue
                try:
                    if plan is None:
                        plan = self._plan(json.loads(line))
                    else:
                        self._restore(json.loads(line), plan)
                except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
                    problem = "this is not a line of saved counts; mend it, or move the file away"
                    raise InputError(f"{self._path}:{number}: {problem}") from None
        if plan and None in plan.values():
            self.remark = self._copy_aside()

    def _plan(self, header: dict[str, Any]) -> _Plan:
        policy = self._policy()
        if header["format"] != FORMAT:
            raise ValueError
        if header["v"] > VERSION:
            raise InputError(f"{self._path}: a later pstwisted wrote it (version {header['v']})")
        saved: dict[str, Any]
        if header["v"] == 1:
            known = legacy.choices(policy, header["spec"]) or {"": ("", [])}
            saved = {key: {"name": name, "labels": labels} for key, (name, labels) in known.items()}
        else:
            saved, self._store.key = header["choices"], bytes.fromhex(header["key"])
        is_same = (header.get("spec"), header.get("method")) == (
            policy.spec.fingerprint,
            policy.method.name,
        )
        points = {point.state.name: point for point in policy.points if point}
        plan: _Plan = {}
        for key, choice in saved.items():
            point = points.get(choice["name"]) if header["scope"] == policy.scope else None
            if point and not set(point.labels).isdisjoint(choice["labels"]):
                plan[key] = (point, choice["labels"], choice.get("rules", point.rules * is_same))
            else:
                plan[key] = None
        return plan

    def _restore(self, record: dict[str, Any], plan: _Plan) -> None:
        pool, store = str(record["pool"]), self._store
        if ban := record.get("ban"):
            store.ban(pool, read_ban(ban), 0)
        for key, saved in record.get("choices", {}).items():
            if found := plan.get(key) if "" in plan else plan[key]:
                found[0].restore(store.tally(pool, found[0]), *found[1:], saved)
        store.note_status(pool)

    def _copy_aside(self) -> str:
        names = (self._path.with_name(f"{self._path.name}.{number}") for number in count(1))
        aside = next(name for name in names if not name.exists())
        shutil.copy(self._path, aside)
        return f"{self._path} has counts for another spec or scope; they are kept in {aside.name}"

    def save_ban(self, pool: str) -> None:
        """The pool's ban has been made or lifted. Once this returns, a kill does not undo that."""
        self._recent.add(self._store, pool)

    def save_pardon(self, pool: str) -> None:
        """Once this returns, a kill does not undo the pool's pardon."""
        self._recent.add_pardon(self._store, pool)

    async def _save(self) -> None:
        lines: list[str] = []
        kept = self._kept()
        self._recent.start_saving()
        slices = Cooperator(scheduler=lambda step: self._reactor.callLater(0, step))
        await slices.coiterate(self._collect(lines))
        try:
            if not self._saved <= kept and self._path.exists():
                _log.warn("{remark}", remark=self._copy_aside())
            self._saved = kept
            pool = self._reactor.getThreadPool()
            await deferToThreadPool(self._reactor, pool, replace_privately, self._path, lines)
            self._recent.finish_saving()
        except OSError as error:
            _log.error("{path}: cannot save the counts: {why}", path=self._path, why=error.strerror)

    def _collect(self, lines: list[str]) -> Iterator[None]:
        policy, store = self._policy(), self._store
        points = {point.key: point for point in policy.points if point}
        header = {"format": FORMAT, "v": VERSION, "scope": policy.scope, "key": store.key.hex()}
        header["choices"] = {
            p.state.id: {"name": p.state.name, "labels": p.labels, "rules": p.rules}
            for p in points.values()
        }
        lines.append(json.dumps(header) + "\n")
        for pool, tallies in list(store.pools.items()):
            choices = {
                points[key].state.id: {
                    "counts": t.counts,
                    "statuses": t.statuses,
                    "memories": t.memories,
                }
                for key, t in tallies.items()
                if key in points and points[key].adopt(t)
            }
            if choices:
                lines.append(json.dumps({"pool": pool, "choices": choices}) + "\n")
            yield
        for pool, ban in list(store.bans.items()):
            lines.append(json.dumps({"pool": pool, "ban": asdict(ban)}) + "\n")
            yield
