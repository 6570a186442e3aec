"""``--csv``: a row for each visit to each checked branch, in a file named after its label."""

from collections.abc import Callable
from functools import cache

from pstwisted.errors import printable
from pstwisted.monitor.bus import Visit

HEADER = "pmin,pmax,pe,p,warned,trials,choice,pool,session,index\n"


def text_cell(text: str) -> str:
    """Text as a cell that no spreadsheet takes for a formula, or for more than one cell."""
    if text.isalnum():
        return text
    text = printable(text)
    if text.lstrip().startswith(("=", "+", "-", "@")):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if any(c in text for c in ',;"') else text


def row_writer(write: Callable[[str, str], object]) -> Callable[[Visit], None]:
    """A visitor that calls ``write(label, row)``."""
    latest: tuple[str, str, str] = ("", "", "")
    choice_cell = cache(text_cell)

    def visited(visit: Visit) -> None:
        nonlocal latest
        session, _, pool, index, point, tally = visit
        if session is not latest[0] or pool is not latest[1]:
            latest = (session, pool, f"{text_cell(pool)},{text_cell(session)}")
        state, trials = point.state, tally.trials
        tail = f"{trials},{choice_cell(state.name)},{latest[2]},{index}\n"
        for position in point.tests:
            branch, count = point.branches[position], tally.counts[position]
            low, high = point.bounds(tally, position)
            write(
                branch.label,
                f"{low:.6g},{high:.6g},{count / trials:.6g},{point.probability(tally, position)},"
                f"{tally.suspect(position):d},{tail}",
            )

    return visited
