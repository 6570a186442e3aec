"""The bans and the pardons since the counts were last saved, in a file beside those.

Saving all counts can take seconds, so it cannot be done for each ban. Adding a line here can.
"""

import json
import os
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from twisted.logger import Logger

from pstwisted.errors import InputError
from pstwisted.stats.store import Ban, MemoryStore
from pstwisted.stores.replacing import replace_privately
from pstwisted.textfiles import PRIVATE

#: The version of a line that has a pardon. A line of version 1 has a ban, and no ``v``.
_PARDONS = 2

_log = Logger(namespace="pstmonitor")


def read_ban(saved: dict[str, Any]) -> Ban:
    return Ban(float(saved["until"]), int(saved["number"]), str(saved["cause"]))


class RecentBans:
    def __init__(self, counts: Path) -> None:
        self._path = counts.with_name(f"{counts.name}.bans")
        self._has_failed = False
        self._unsaved: list[str] = []

    def load(self, store: MemoryStore) -> set[str]:
        """The result is who was pardoned."""
        pardoned: set[str] = set()
        try:
            lines = self._path.read_bytes().splitlines()
        except FileNotFoundError:
            return pardoned
        except OSError as error:
            raise InputError(f"{self._path}: cannot read it: {error.strerror}") from None
        for line in lines:
            try:
                record = json.loads(line)
                store.key = bytes.fromhex(record["key"])
                if (version := record.get("v", 1)) > _PARDONS:
                    raise InputError(
                        f"{self._path}: a later pstwisted wrote it (version {version})"
                    )
                if record.get("pardoned"):
                    pardoned.add(pool := str(record["pool"]))
                    store.forget(pool)
                else:
                    store.ban(str(record["pool"]), read_ban(record["ban"]), 0)
            except (ValueError, TypeError, LookupError, RecursionError):
                continue  # A full disk or a power cut left it unfinished.
        return pardoned

    def add(self, store: MemoryStore, pool: str) -> None:
        record = {"pool": pool, "ban": asdict(store.bans[pool]), "key": store.key.hex()}
        self._append(record, "a ban")

    def add_pardon(self, store: MemoryStore, pool: str) -> None:
        record = {"v": _PARDONS, "pool": pool, "pardoned": True, "key": store.key.hex()}
        self._has_failed = False  # Each pardon that is not saved is logged.
        self._append(record, "a pardon")

    def _append(self, record: dict[str, Any], what: str) -> None:
        self._unsaved.append(json.dumps(record) + "\n")
        try:
            with open(self._path, "a+b", opener=partial(os.open, mode=PRIVATE)) as file:
                file.seek(max(file.tell() - 1, 0))
                start = b"" if file.read(1) in (b"", b"\n") else b"\n"
                file.write(start + self._unsaved[-1].encode())
        except OSError as error:
            if not self._has_failed:
                problem = f"{self._path}: cannot save {what}: {error.strerror}"
                _log.error("{problem}", problem=problem)
            self._has_failed = True

    def start_saving(self) -> None:
        """The save that starts now will hold all that were added so far."""
        self._unsaved = []

    def finish_saving(self) -> None:
        """Keep only those that the save may have missed."""
        self._has_failed = False
        if self._unsaved:
            replace_privately(self._path, self._unsaved)
        else:
            self._path.unlink(missing_ok=True)
