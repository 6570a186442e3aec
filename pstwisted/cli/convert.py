"""The commands that turn one file into another: ``generate``, ``graph`` and ``plot``."""

from argparse import ArgumentParser, Namespace
from pathlib import PurePath

from pstwisted.analysis.generate import generate
from pstwisted.analysis.graph import to_dot, to_mermaid
from pstwisted.analysis.plot import plot
from pstwisted.analysis.series import read_series
from pstwisted.cli.terminal import note
from pstwisted.daemon import flags
from pstwisted.errors import InputError, printable
from pstwisted.language.directives import OTHER_PARTY
from pstwisted.textfiles import read_text, write_text


def generate_flags(parser: ArgumentParser) -> None:
    parser.add_argument("spec", metavar="SPEC")
    parser.add_argument("--preamble", metavar="FILE", help="Python that defines the opaque sorts")
    parser.add_argument("--role", choices=OTHER_PARTY, help="the party that the spec describes")
    flags.add_output(parser)
    flags.add_protocol(parser)
    flags.add_spec_limits(parser)


def run_generate(settings: Namespace) -> int:
    flags.protect_inputs(settings.output, settings.spec, settings.preamble)
    spec, preamble = flags.read_spec(settings.spec, settings), ""
    if settings.preamble:
        preamble = read_text(settings.preamble)[0]
    role = flags.role(settings, spec)
    write_text(settings.output, generate(spec, role, preamble, settings.preamble))
    for name, place in spec.helper_calls.items():
        note(f"{place}: {name} is a helper; pass it to monitor() in helpers")
    return 0


def graph_flags(parser: ArgumentParser) -> None:
    parser.add_argument("spec", metavar="SPEC")
    parser.add_argument("--format", choices=("dot", "mermaid"), help="(dot, or mermaid for .mmd)")
    flags.add_output(parser)
    flags.add_spec_limits(parser)


def run_graph(settings: Namespace) -> int:
    flags.protect_inputs(settings.output, settings.spec)
    suffix = PurePath(settings.output).suffix.lower()
    if suffix in (".png", ".svg", ".pdf"):
        raise InputError(f"graph writes text; for a picture, pipe it to: dot -T{suffix[1:]}")
    mermaid = settings.format == "mermaid" or (
        not settings.format and suffix in (".mmd", ".mermaid")
    )
    spec = flags.read_spec(settings.spec, settings)
    write_text(settings.output, to_mermaid(spec) if mermaid else to_dot(spec))
    return 0


def plot_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("csv", metavar="CSV")
    add("-o", "--output", required=True, metavar="FILE", help="ending in .png, .svg or .pdf")
    add("--pool", "--session", metavar="NAME", help="the conversation or client to draw")
    add("--choice", metavar="NAME", help="the choice point, where several have this label")


def run_plot(settings: Namespace) -> int:
    everything = read_series(settings.csv, note)
    matching = [
        series
        for series in everything
        if settings.pool in (None, series.pool) and settings.choice in (None, series.choice)
    ]
    if not matching:
        some = ", ".join(f"{series.pool} at {series.choice}" for series in everything[:5])
        raise InputError(f"{settings.csv}: no rows match; it starts with {printable(some)}")
    series = max(matching, key=lambda series: (any(series.warned), len(series.trials)))
    title = PurePath(settings.csv).stem
    if series.pool:
        title += f" at {series.choice}, {series.pool}"
    plot(series, title, settings.output)
    if len(matching) > 1:
        which = "longest with a warning" if any(series.warned) else "longest"
        note(f"drew {printable(title)}, the {which} of {len(matching)}; --pool picks another")
    return 0
