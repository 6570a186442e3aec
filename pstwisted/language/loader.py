"""Finding and reading spec files."""

import os
import re
from os import PathLike, fspath
from pathlib import Path

from pstwisted.errors import InputError, did_you_mean
from pstwisted.language.automaton import Spec
from pstwisted.language.compiler import MAX_NESTING, compile_spec
from pstwisted.language.source import Source
from pstwisted.textfiles import open_text, repair

MAX_SPEC_SIZE = 4 * 1024 * 1024
BUNDLED = Path(__file__).parent.parent / "specs"


def _current_directory() -> Path | None:
    try:
        return Path.cwd()
    except OSError:
        return None


_IMPORTED_IN = _current_directory()


def _where_trial_started() -> Path | None:
    """Trial runs tests in a directory that it marks, or with ``--jobs`` in one below that."""
    here = _current_directory()
    for marked in (here, here.parent) if here else ():
        if os.path.exists(marked / "_trial_marker"):
            if _IMPORTED_IN and not _IMPORTED_IN.is_relative_to(marked):
                return _IMPORTED_IN
            is_default = marked.name.startswith("_trial_temp")
            return marked.parent if is_default else Path(os.environ.get("PWD", marked.parent))
    return None


def find_spec(name: str | PathLike[str]) -> Path:
    """The absolute path of the file of that name, else of the bundled spec.

    Under trial, a relative path may also start from where trial was started.
    """
    name = fspath(name)
    bundled = sorted(path.name for path in BUNDLED.glob("*.pst"))
    try:
        for path in (Path(name), Path(_where_trial_started() or "", name)):
            if path.exists() and not path.is_dir():
                return path.absolute()
    except OSError as error:
        raise InputError(f"{name}: cannot read it: {error.strerror}") from None
    for candidate in (name, f"{name}.pst"):
        if candidate in bundled:
            return BUNDLED / candidate
    problem = "is a directory" if name and path.is_dir() else "no such file"
    hint = did_you_mean(name, bundled) or "."
    raise InputError(f"{name}: {problem}{hint} The bundled specs are {', '.join(bundled)}.")


def load_spec(
    name: str | PathLike[str], *, max_size: int = MAX_SPEC_SIZE, max_nesting: int = MAX_NESTING
) -> Spec:
    """Compile the spec at a path, else the bundled spec of that name."""
    return read_spec_file(find_spec(name), fspath(name), max_size, max_nesting)


def read_spec_file(path: Path, name: str, max_size: int, max_nesting: int) -> Spec:
    with open_text(path) as file:
        text = file.read(max_size + 1)
    if len(text) > max_size:
        raise InputError(f"{name}: longer than {max_size} characters (see --max-spec-size)")
    shown = path.name if path.parent == BUNDLED else name
    return compile_spec(Source(shown, *repair(text), str(path.parent)), max_nesting)


def parse_spec(text: str, name: str = "<spec>") -> Spec:
    """Compile a spec from its text. Errors and events call it ``name``."""
    return compile_spec(Source(name, re.sub(r"\r\n?", "\n", text)))


def load_bundled(name: str) -> Spec:
    """The spec that comes with the package, whatever files the current directory has."""
    return load_spec(BUNDLED / f"{name}.pst")


def no_spec() -> Spec:
    """What stands in for a spec when messages are only recorded."""
    return parse_spec("Unknown = end", "no spec")
