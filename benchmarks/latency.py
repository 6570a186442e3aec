"""Time per mail to Postfix

The set-ups take turns of 25 mails, in shuffled order, each turn on a new connection.
A second copy of the first proxy monitor, and of the first grey-box client, shows the noise.
"""

import re
import subprocess
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from random import Random
from statistics import median, quantiles
from tempfile import TemporaryDirectory

from matplotlib import colormaps
from matplotlib.figure import Figure

from benchmarks.builds import OURS, THEIRS
from benchmarks.common import MAIL, Portforward, ask, chosen, greet, print_table
from pstwisted import load_spec
from tests.support.processes import Process
from tests.support.servers import HAProxy, Postfix
from tests.support.sockets import connect

MAILS = 5000
TURN = 25
CHECKPOINTS = 10
SUBCLASS = """
from pstwisted import SMTPManager

class Counting(SMTPManager):
    lines = 0

    def lineReceived(self, line):
        self.lines += 1
        super().lineReceived(line)
"""
ASSERTING = load_spec("smtp").source.text.replace(
    "[*,0.6].", '[*,0.6][endsWith(addr, "@example.org")].'
)
DEADLINES = re.sub(r"!M\w+\([^)]*\)", r"\g<0>[within 30s]", load_spec("smtp").source.text)
PEERS = {"HAProxy, TCP mode": lambda port: HAProxy([port]), "portforward": Portforward}
#: Title -> the spec and the flags. ``{}`` is the folder of `FILES`.
MONITORS = {
    "pstmonitor": ["smtp.pst"],
    "observe": ["smtp.pst", "--on-violation", "observe"],
    "--csv": ["smtp.pst", "--csv", "csv"],
    "--record": ["smtp.pst", "--record", "trace"],
    "--web": ["smtp.pst", "--web", "0"],
    "smtp-abuse.pst --on-warning close": ["smtp-abuse.pst", "--on-warning", "close"],
    "a subclass of the manager": ["smtp.pst", "--protocol", "{}/subclass.py"],
    "an assertion on the recipient": ["{}/asserting.pst"],
    "a deadline on every reply": ["{}/deadlines.pst"],
}
FILES = {"subclass.py": SUBCLASS, "asserting.pst": ASSERTING, "deadlines.pst": DEADLINES}
#: Title -> the last arguments of greybox.py.
GREY_BOXES = {"grey-box client": [], "grey-box client, CSV": ["."]}
COPY = ", second copy"


class Setup:
    def __init__(self, name, baseline, process, send):
        self.name, self.baseline, self.process, self._send = name, baseline or self, process, send
        self.times = []
        #: Whether it repeats another set-up, with another build or the same one.
        self.is_repeat = name.endswith((THEIRS, COPY))
        #: Mails, median seconds so far, CPU seconds, and peak bytes.
        self.checkpoints = []

    def take_turn(self):
        self.times += self._send(TURN)

    def start(self):
        self._send(4 * TURN)
        self._cpu = self.process.cpu() if self.process else 0

    def check(self):
        used = (
            (self.process.cpu() - self._cpu, self.process.memory("VmHWM"))
            if self.process
            else (0, 0)
        )
        self.checkpoints.append((len(self.times), median(self.times), *used))


def over_socket(port, mails):
    times = []
    with greet(connect(port)) as end:
        for _ in range(mails):
            start = time.perf_counter()
            for line in MAIL:
                ask(end, line)
            times.append(time.perf_counter() - start)
        ask(end, b"QUIT\r\n")
    return times


class GreyBox(Process):
    def __init__(self, build, *arguments):
        super().__init__()
        script = Path(__file__).with_name("greybox.py")
        pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
        self.start(build.binaries / "python", script, *arguments, env=build.environment, **pipes)

    def send(self, mails):
        self.process.stdin.write(b"%d\n" % mails)
        self.process.stdin.flush()
        times = [float(word) for word in self.process.stdout.readline().split()]
        assert len(times) == mails, self.output
        return times


def setups(enter, port, settings):
    def proxied(name, proxy):
        return Setup(name, direct, enter(proxy), partial(over_socket, proxy.port))

    def in_process(name, baseline, *arguments):
        client = enter(GreyBox(*arguments))
        return Setup(name, baseline, client, client.send)

    def with_builds(rows):
        for number, (name, arguments) in enumerate(chosen(rows, settings)):
            for build in settings.builds + [OURS._replace(suffix=COPY)] * (number == 0):
                yield name + build.suffix, build, arguments

    yield (direct := Setup("direct", None, None, partial(over_socket, port)))
    for name, start in chosen(PEERS, settings):
        yield proxied(name, start(port))
    files = enter(TemporaryDirectory())
    for name, text in FILES.items():
        Path(files, name).write_text(text)
    for name, build, arguments in with_builds(MONITORS):
        spec, *flags = (argument.replace("{}", files) for argument in arguments)
        if build.binaries == OURS.binaries or "deadline" not in name:  # Another may lack them.
            yield proxied(name, build.monitor(spec, port, *flags))
    if chosen(GREY_BOXES, settings):
        yield (bare := in_process("client alone, sending at once", None, OURS, "tuned", port))
        yield in_process("client alone, transport.write", bare, OURS, "stock", port)
        for name, build, arguments in with_builds(GREY_BOXES):
            yield in_process(name, bare, build, "monitored", port, *arguments)


def run(settings):
    random = Random(0)
    with ExitStack() as stack:
        everything = list(
            setups(stack.enter_context, stack.enter_context(Postfix()).port, settings)
        )
        for setup in everything:
            setup.start()
        for _ in range(CHECKPOINTS):
            for _ in range(max(1, int(MAILS * settings.scale) // TURN // CHECKPOINTS)):
                for setup in random.sample(everything, len(everything)):
                    setup.take_turn()
            for setup in everything:
                setup.check()
    rows, middles = [], {setup.name: median(setup.times) for setup in everything}
    for setup in everything:
        mails, middle, cpu, peak = setup.checkpoints[-1]
        ratio = middle / median(setup.baseline.times)
        usage = [f"{cpu / mails * 1e6:.0f}", f"{peak / 1e6:.0f}"] if setup.process else ["", ""]
        p99 = quantiles(setup.times, n=100)[98]
        ours = middles[setup.name.removesuffix(THEIRS).removesuffix(COPY)]
        compared = f"{ours / middle:.3f}" if setup.is_repeat else ""
        rows.append(
            [
                setup.name,
                f"{middle * 1e6:.0f}",
                f"{ratio:.2f}",
                f"{p99 * 1e6:.0f}",
                *usage,
                compared,
            ]
        )
    columns = ["median, µs", "ratio", "p99, µs", "CPU a mail, µs", "peak memory, MB", "ours ÷ this"]
    print_table(["set-up", *columns], *rows)
    plot([setup for setup in everything if not setup.is_repeat], settings.plot)


def plot(everything, path):
    figure = Figure(figsize=(12, 4.6), dpi=100, layout="constrained")
    panels = (("median time per mail, µs", 1e6), ("CPU, seconds", 1), ("peak memory, MB", 1e-6))
    for column, (axes, (title, unit)) in enumerate(
        zip(figure.subplots(1, 3), panels, strict=True), 1
    ):
        for number, setup in enumerate(everything):
            if setup.process or column == 1:
                mails, values = zip(
                    *((c[0], c[column] * unit) for c in setup.checkpoints), strict=True
                )
                style = "--" if isinstance(setup.process, GreyBox) else "-"
                axes.plot(
                    mails,
                    values,
                    style,
                    color=colormaps["tab20"](number),
                    label=setup.name if column == 1 else None,
                )
        axes.set(title=title, xlabel="mails", ylim=(None if column == 1 else 0, None))
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path)
