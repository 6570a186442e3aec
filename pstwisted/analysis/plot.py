"""An estimate inside its band, with the warned stretches marked."""

from itertools import groupby
from pathlib import PurePath

from pstwisted.analysis.series import Series
from pstwisted.errors import InputError, one_of, printable

_FORMATS = (".png", ".svg", ".pdf")
_BLUE, _AMBER = "#2563c9", "#e8a02a"


def warned_stretches(series: Series) -> list[tuple[float, float]]:
    """The first and last visit of each."""
    runs = groupby(zip(series.warned, series.trials, strict=True), key=lambda pair: pair[0])
    stretches = ([trials for _, trials in run] for warned, run in runs if warned)
    return [(stretch[0], stretch[-1]) for stretch in stretches]


def plot(series: Series, title: str, path: str) -> None:
    if PurePath(path).suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: the name of a plot ends in {one_of(_FORMATS)}")
    try:
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator
    except ImportError:
        raise InputError("plot needs matplotlib: pip install 'pstwisted[plot]'") from None
    figure = Figure(figsize=(9, 4.5), dpi=130, layout="constrained")
    axes = figure.add_subplot()
    visits = series.trials
    axes.fill_between(
        visits, series.low, series.high, color=_BLUE, alpha=0.16, lw=0, label="bounds"
    )
    if stretches := warned_stretches(series):
        bars = [(first - 0.5, last - first + 1) for first, last in stretches]
        axes.broken_barh(bars, (-1, 3), color=_AMBER, alpha=0.3, lw=0, label="warned")
    if series.probability is not None:
        axes.axhline(series.probability, color="grey", ls="--", lw=1, label="specified")
    axes.plot(
        visits, series.estimate, color=_BLUE, marker="." * (len(visits) < 60), label="estimate"
    )
    top = min(1.0, max(*series.estimate, *series.high, series.probability or 0)) or 1.0
    axes.set(
        xlabel="visits to the choice point", ylabel="probability", ylim=(-0.02 * top, 1.02 * top)
    )
    axes.set_title(printable(title), parse_math=False, loc="left")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.margins(x=0.01)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False)
    try:
        figure.savefig(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None
