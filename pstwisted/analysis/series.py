"""Reading ``--csv`` files, the original's three columns, and either after a spreadsheet."""

import csv
import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain

from pstwisted.errors import InputError, printable
from pstwisted.textfiles import numbered_lines, open_text

_NEEDED = ("pmin", "pmax", "pe")
_DELIMITERS = ",;\t|"
_TRUE = ("1", "true", "yes")


@dataclass
class Series:
    """One conversation's or pool's visits to one branch."""

    choice: str
    pool: str
    probability: float | None = None
    trials: list[float] = field(default_factory=list)
    low: list[float] = field(default_factory=list)
    high: list[float] = field(default_factory=list)
    estimate: list[float] = field(default_factory=list)
    warned: list[bool] = field(default_factory=list)


def _number(cell: str) -> float:
    """All values are small or whole, so a comma is a decimal mark unless it groups digits."""
    text = re.sub(r"[\s']", "", cell).replace("\u2212", "-").replace(",", ".")
    text = re.sub(r"^\((.*)\)$", r"-\1", text)
    try:
        value = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f'"{printable(cell[:40])}" is not a number')
    return value


def _whole(cell: str) -> float:
    return _number(re.sub(r"[.,](?=[0-9]{3}\b)", "", cell))


def _cells(line: str, delimiter: str) -> list[str]:
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]


def _find_header(
    lines: Iterator[tuple[int, str]],
) -> tuple[str, list[str], Iterable[tuple[int, str]]]:
    """The delimiter, the columns' names, and the rows. Whatever is above the header is passed."""
    for number, line in lines:
        for delimiter in _DELIMITERS:
            cells = [cell.lower() for cell in _cells(line, delimiter)]
            if set(cells) >= set(_NEEDED):
                return delimiter, cells, lines
            if len(cells) == 3 and all(re.fullmatch(r"-?[0-9.,]+(e-?[0-9]+)?", c) for c in cells):
                return delimiter, list(_NEEDED), chain([(number, line)], lines)
    raise ValueError("no line names the columns pmin, pmax and pe")


def read_series(path: str, note: Callable[[str], object]) -> list[Series]:
    found: dict[tuple[str, str], Series] = {}
    place = path
    with open_text(path) as file:
        try:
            delimiter, names, lines = _find_header(numbered_lines(file, path, note))
            for number, line in lines:
                place = f"{path}:{number}"
                cells = _cells(line, delimiter)
                row = dict(zip(names, cells, strict=False))
                if not any(cells) or row.get("pe", "").lower() == "pe":
                    continue
                if len(cells) < len([*filter(None, names)]) and (
                    "pool" in names or line[-1] != "\n"
                ):
                    note(f"{place}: this row is cut off, and is left out")
                    continue
                if any(cells[len(names) :]):
                    raise ValueError(
                        "this row has more cells than the header; are they decimal commas?"
                    )
                if empty := [name for name in _NEEDED if not row.get(name)]:
                    note(f"{place}: this row has no {empty[0]}, and is left out")
                    continue
                key = (row.get("choice", ""), row.get("pool", ""))
                _add(found.get(key) or found.setdefault(key, Series(*key)), row)
        except (ValueError, csv.Error) as error:
            raise InputError(f"{place}: {error}") from None
    if not found:
        raise InputError(f"{path}: it has no rows")
    return list(found.values())


def _add(series: Series, row: dict[str, str]) -> None:
    low, high, estimate = (_number(row.get(name, "")) for name in _NEEDED)
    series.low.append(low)
    series.high.append(high)
    series.estimate.append(estimate)
    series.trials.append(_whole(row["trials"]) if row.get("trials") else len(series.low))
    if row.get("warned"):
        series.warned.append(row["warned"].lower() in _TRUE or row["warned"][0] == "1")
    else:
        series.warned.append(not (low < estimate < high or low == estimate == high))
    if row.get("p"):
        series.probability = _number(row["p"])
