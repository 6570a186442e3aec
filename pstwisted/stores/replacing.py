"""Replacing a file so that a crash leaves all of the old one, or all of the new."""

import os
from functools import partial
from pathlib import Path

from pstwisted.textfiles import PRIVATE


def replace_privately(path: Path, lines: list[str], mode: int | None = None) -> None:
    """With no ``mode``, a file that exists keeps its own, less what it lets others do."""
    draft = path.with_name(path.name + ".tmp")
    try:
        draft.unlink(missing_ok=True)
        if mode is None:
            mode = path.stat().st_mode & 0o660 if path.exists() else PRIVATE
        with open(draft, "x", encoding="utf-8", opener=partial(os.open, mode=mode)) as file:
            file.writelines(lines)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
