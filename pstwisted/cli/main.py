"""The ``pstmonitor`` command."""

import gc
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from pstwisted.cli import analyze, check, convert, demo, learn, pardon, replay, run, status
from pstwisted.daemon.flags import Parser, clean_errors

_INTERRUPTED = 130
_COMMANDS = {
    "check": ("find a spec's errors, and say when it warns", check.add_flags, check.run),
    "run": ("monitor a command that speaks on standard input and output", run.add_flags, run.run),
    "replay": ("judge a trace, a capture or a HAR file", replay.add_flags, replay.run),
    "learn": ("draft a spec from recorded traffic, or fit one to it", learn.add_flags, learn.run),
    "analyze": ("what conversations to expect", analyze.add_flags, analyze.run),
    "generate": ("write a module of typed channels", convert.generate_flags, convert.run_generate),
    "graph": ("write the state machine as DOT or Mermaid", convert.graph_flags, convert.run_graph),
    "plot": ("draw a --csv file", convert.plot_flags, convert.run_plot),
    "status": ("ask a running monitor how it is doing", status.add_flags, status.run),
    "pardon": ("lift a ban, and forget that client's counts", pardon.add_flags, pardon.run),
    "demo": ("see a warning, a retraction and a violation", demo.add_flags, demo.run),
}


def parser() -> Parser:
    top = Parser(
        prog="pstmonitor",
        description="Tools for probabilistic session types.",
        epilog="The monitor itself is a plugin: twistd -n pstmonitor --help",
    )
    top.add_argument("--version", action="version", version=f"pstwisted {version('pstwisted')}")
    commands = top.add_subparsers(metavar="COMMAND")
    for name, (summary, add_flags, function) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        add_flags(command)
        command.set_defaults(run=function)
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Specs and traces become many lasting objects, which the collector would go over repeatedly.
    gc.set_threshold(200_000)
    try:
        with clean_errors():
            top = parser()
            if arguments and arguments[0] in ("--spec", "--port", "--upstream"):
                top.error(
                    "the monitor runs under twistd: twistd -n pstmonitor --spec ... --port ..."
                )
            cut = arguments.index("--") if arguments[:1] == ["run"] and "--" in arguments else None
            settings = top.parse_args(arguments[:cut] or ["--help"])
            settings.command = arguments[cut + 1 :] if cut else []
            exit_status: int = settings.run(settings)
            sys.stdout.flush()
            return exit_status
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
