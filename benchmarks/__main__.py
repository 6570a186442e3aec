import argparse
import os
import platform
import resource
from pathlib import Path

import twisted

from benchmarks import (
    abuse,
    bursts,
    captures,
    fleet,
    latency,
    learner,
    memory,
    methods,
    others,
    pipelining,
    protocols,
    remote,
    scaling,
    sequences,
    sessions,
    throughput,
)
from benchmarks.builds import builds

PARTS = {
    m.__name__.rpartition(".")[2]: m
    for m in (
        latency,
        throughput,
        protocols,
        pipelining,
        memory,
        scaling,
        fleet,
        methods,
        bursts,
        others,
        sessions,
        remote,
        abuse,
        captures,
        learner,
        sequences,
    )
}

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)} (default: all)")
parser.add_argument("--scale", type=float, default=1, help="multiplies the amount of traffic")
parser.add_argument("--rounds", type=int, default=15, help="of throughput and protocols (15)")
parser.add_argument("--plot", default="latency.png", metavar="FILE", help="(default latency.png)")
parser.add_argument(
    "--beside",
    type=Path,
    metavar="BIN",
    help="compare with the build whose twistd, pstmonitor and python are in that folder",
)
parser.add_argument(
    "--only",
    action="append",
    metavar="TEXT",
    help="run only the rows with that in their title; may be repeated"
    " (latency, throughput, protocols, pipelining, others, sessions and remote)",
)
parser.add_argument("--redis", action="store_true", help="add the rows of sessions that need Redis")
parser.add_argument(
    "--sequences",
    type=Path,
    default=Path("../shared/sequences"),
    metavar="FOLDER",
    help="the real sessions that sequences reads (default ../shared/sequences)",
)
settings = parser.parse_args()
if unknown := set(settings.parts) - set(PARTS):
    parser.error(f"no such part: {', '.join(unknown)}")
resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
print(f"{os.cpu_count()} cores, Python {platform.python_version()}, Twisted {twisted.__version__}")
settings.builds = builds(settings.beside)
for build in settings.builds:
    print(f"pstwisted{build.suffix}: {build.source()}")
for name in settings.parts or PARTS:
    print(f"\n## {PARTS[name].__doc__.splitlines()[0]}\n", flush=True)
    PARTS[name].run(settings)
