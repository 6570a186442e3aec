"""The builds of pstwisted that are compared: this one, and the one that ``--beside`` names."""

import os
from pathlib import Path
from typing import NamedTuple

import pstwisted
from tests.support.base import BIN
from tests.support.processes import Monitor, succeed


class Build(NamedTuple):
    #: What follows the name of a set-up that runs this build.
    suffix: str
    binaries: Path
    pythonpath: str

    @property
    def environment(self):
        return os.environ | {"PYTHONPATH": self.pythonpath}

    def monitor(self, spec, upstream, *flags):
        return Monitor(
            spec, upstream, *flags, events=False, env=self.environment, binaries=self.binaries
        )

    def source(self):
        """The folder from which it imports pstwisted."""
        script = "import pstwisted; print(*pstwisted.__path__)"
        return succeed(
            self.binaries / "python", "-c", script, env=self.environment, cwd="/"
        ).strip()


OURS = Build("", BIN, str(Path(pstwisted.__file__).parents[1]))
THEIRS = ", theirs"


def builds(beside):
    return [OURS, Build(THEIRS, beside.absolute(), "")] if beside else [OURS]
