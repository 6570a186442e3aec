"""Keyed conversations, kept over a restart beside ``--state``. The format is in docs/formats.md.

Each second, those that were heard from are appended. The file is written anew once most of its
lines are out of date.
"""

import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from time import perf_counter
from typing import Any

from twisted.internet.task import deferLater
from twisted.internet.threads import deferToThreadPool
from twisted.logger import Logger

from pstwisted.conversation.keyring import Keyring
from pstwisted.errors import InputError
from pstwisted.monitor.keyed import KeyedCursor
from pstwisted.monitor.snapshots import restore, snapshot
from pstwisted.stores.replacing import replace_privately
from pstwisted.stores.saving import SavingService
from pstwisted.textfiles import numbered_lines, open_text

FORMAT = "pstwisted-conversations"
VERSION = 1
INTERVAL = 1.0
#: Seconds for which saving may hold up traffic at a time, and lines that may always be stale.
_SLICE, _STALE = 0.002, 10_000

_log = Logger(namespace="pstmonitor")


class ConversationFile(SavingService):
    """Loads when it is made, and saves on a schedule and on stopping."""

    def __init__(self, reactor: Any, state: str, keyring: Keyring) -> None:
        super().__init__(reactor, INTERVAL)
        self._keyring = keyring
        self._path = Path(f"{state}.conversations")
        #: The header of the file, if that can be appended to; its lines; and when it was saved.
        self._header: str | None = None
        self._lines, self._saved_at, self._has_failed = 0, 0.0, False
        #: What the operator should know about the file that was found.
        self.remark: str | None = None
        if hasattr(keyring, "policy") and self._path.exists():
            self._load()

    def _load(self) -> None:
        keyring, key = self._keyring, str(self._keyring.policy.key)
        cursors: dict[str, KeyedCursor] = {}
        owners: dict[bytes, str] = {}
        header, bad = None, None
        with open_text(self._path) as file:
            for number, text in numbered_lines(file, str(self._path), lambda _: None):
                if not (line := text.strip().strip("\x1a")):
                    continue
                if bad:  # Only the last line can have been cut off by a crash.
                    raise self._unreadable(bad)
                try:
                    record = json.loads(line)
                    if header is None:
                        if (header := self._checked(record))["key"] != key:
                            break
                        keyring.secret = bytes.fromhex(header["secret"])
                        continue
                    restore(cursor := keyring.new_cursor(record["client"]), record)
                    cursor.seen, hashes = float(record["seen"]), map(bytes.fromhex, record["keys"])
                    owners.update(dict.fromkeys(hashes, cursor.session))
                    cursor.shrink()
                    cursors[cursor.session], self._lines = cursor, self._lines + 1
                except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
                    if header is None:
                        raise self._unreadable(number) from None
                    bad = number
        if header and header["key"] != key:
            aside = self._path.replace(f"{self._path}.old")
            self.remark = f"{self._path} is for the key {header['key']}; it is now {aside.name}"
        keyring.resume((digest, cursors[session]) for digest, session in owners.items())
        if not (bad or self.remark) and self._is_as_written():
            self._header, self._saved_at = self._new_header(), keyring.now()

    def _is_as_written(self) -> bool:
        """Whether lines can be appended: it is private, and no editor has changed its form."""
        with open(self._path, "rb") as file:
            if file.readline() != self._new_header().encode():
                return False
            file.seek(-1, os.SEEK_END)
            return file.read() == b"\n" and self._path.stat().st_mode & 0o777 == 0o600

    def _new_header(self) -> str:
        about = {"key": str(self._keyring.policy.key), "secret": self._keyring.secret.hex()}
        return json.dumps({"format": FORMAT, "v": VERSION, **about}) + "\n"

    def _checked(self, header: dict[str, Any]) -> dict[str, Any]:
        if header["format"] != FORMAT or not 0 < len(bytes.fromhex(header["secret"])) <= 64:
            raise ValueError
        if header["v"] > VERSION:
            raise InputError(f"{self._path}: a later pstwisted wrote it (version {header['v']})")
        return header | {"key": str(header["key"])}

    def _unreadable(self, number: int) -> InputError:
        problem = "this is not a line of saved conversations; mend it, or move the file away"
        return InputError(f"{self._path}:{number}: {problem}")

    async def _save(self) -> None:
        keyring, now = self._keyring, self._keyring.now()
        if not hasattr(keyring, "policy"):
            return
        header = self._new_header()
        is_anew = header != self._header or self._lines > 2 * keyring.size + _STALE
        is_anew |= now < self._saved_at or not self._path.exists()
        lines, since = [header] * is_anew, perf_counter()
        for line in _lines(keyring if is_anew else keyring.heard_since(self._saved_at)):
            lines.append(line)
            if perf_counter() - since > _SLICE:
                await deferLater(self._reactor, 0)
                since = perf_counter()
        try:
            if lines:
                pool, write = self._reactor.getThreadPool(), _replace if is_anew else _append
                await deferToThreadPool(self._reactor, pool, write, self._path, lines)
        except OSError as error:
            if not self._has_failed:
                _log.error("{path}: cannot save: {why}", path=self._path, why=error.strerror)
            self._header, self._has_failed = None, True
        else:
            self._header, self._saved_at, self._has_failed = header, now, False
            self._lines = len(lines) + (0 if is_anew else self._lines)


def _lines(cursors: Iterable[KeyedCursor]) -> Iterator[str]:
    for cursor in cursors:
        if keys := [each.hex() for each in cursor.keys]:
            record = {"keys": keys, "seen": cursor.seen, "client": cursor.client}
            yield json.dumps(record | snapshot(cursor), separators=(",", ":")) + "\n"


def _replace(path: Path, lines: list[str]) -> None:
    replace_privately(path, lines, 0o600)


def _append(path: Path, lines: list[str]) -> None:
    with open(os.open(path, os.O_WRONLY | os.O_APPEND), "w", encoding="utf-8") as file:
        file.writelines(lines)
