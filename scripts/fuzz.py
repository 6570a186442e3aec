"""Feed mutated specs, traces, captures and conversations to the code that reads them.

Only our own errors may come out, and an observing monitor may change no byte.
From the checkout's root: python -m scripts.fuzz [SECONDS [FIRST_SEED]]
"""

import json
import sys
import tempfile
import time
import traceback
from itertools import count
from pathlib import Path
from random import Random

from pstwisted import JSONLinesManager, SpecError, parse_spec
from pstwisted.analysis.generate import generate
from pstwisted.language.loader import BUNDLED
from pstwisted.learning.refit import refit
from pstwisted.traffic.spread import Spread
from tests.support.base import pstmonitor
from tests.support.captures import LINKS, connection, pcap, pcapng
from tests.support.rig import Rig, cut, logged
from tests.support.traffic import PROTOCOLS, conversation, spec_of

SPECS = [path.read_bytes() for path in sorted(BUNDLED.glob("*.pst"))]
COMPILED = {protocol: spec_of(protocol) for protocol in PROTOCOLS}
SCRAPS = (
    b'\r\n|\n|.|\0|\xff|"|\\|[|]|{|}|(|)|,|*|-1|1e999|99999999999999999999|null|[]|{}|rec|end| |:|%'
)
SCRAPS = [*SCRAPS.split(b"|"), "٣".encode(), "²".encode(), b"\\ud800", b"true"]


def mutate(data, random):
    for _ in range(random.randint(1, 3)):
        at, other = (random.randrange(len(data) + 1) for _ in range(2))
        new = random.choice(
            [b"", random.choice(SCRAPS), random.randbytes(1), data[other : other + 12]]
        )
        data = data[:at] + new + data[at + random.choice([0, 0, 1, 2, 8]) :]
    return data


def fuzz_spec(random, directory):
    text = mutate(random.choice(SPECS), random).decode(errors="replace")
    try:
        spec = parse_spec(text)
    except SpecError:
        return
    if not spec.anytime:
        compile(generate(spec, "client"), "generated", "exec")
    totals = [random.choice([0, 3, 40, 9999]) for _ in spec.branches]
    parse_spec(refit(spec, totals, Spread())[0])


def play(random, protocol, **options):
    rig = Rig(
        COMPILED[protocol], protocol=protocol, max_violations=random.choice([1, 9]), **options
    )
    link, sent = rig.open(), {"client": b"", "server": b""}
    for party, _, data in conversation(protocol, COMPILED[protocol], random, 16):
        data = mutate(data, random) if random.random() < 0.15 else data
        sent[party] += data
        link.send(party, *cut(data, random))
    link.close("client").close("server")
    json.dumps([rig.events, rig.records], allow_nan=False)
    return rig, link, sent


def fuzz_manager(random, directory):
    protocol, record = random.choice(list(PROTOCOLS)), random.random() < 0.5
    rig, link, sent = play(random, protocol, on_violation="observe", record=record)
    assert "error" not in [event.get("reason") for event in rig.events]
    assert (link.to_server, link.to_client) == (sent["client"], sent["server"])


def fuzz_gate(random, directory):
    rig, _, _ = play(random, random.choice(list(PROTOCOLS)), record=random.random() < 0.5)
    assert rig.one("session_ended")["reason"] != "error"


def fuzz_translation(random, directory):
    protocol = random.choice(["line", "jsonl"])
    other = {"server_manager": JSONLinesManager} if protocol == "line" else {}
    assert play(random, protocol, **other)[0].one("session_ended")["reason"] != "error"


def fuzz_trace(random, directory):
    protocol = random.choice(list(PROTOCOLS))
    records = play(random, protocol)[0].records
    trace, spec = directory / "trace", PROTOCOLS[protocol][0]
    trace.write_bytes(mutate("".join(json.dumps(r) + "\n" for r in records).encode(), random))
    command = random.choice(
        [["replay", spec, trace], ["learn", trace], ["learn", trace, "--spec", spec]]
    )
    assert pstmonitor(*command).status in (0, 1, 2)


def fuzz_capture(random, directory):
    protocol = random.choice(list(PROTOCOLS))
    talk = conversation(protocol, COMPILED[protocol], random, 16)
    said = [
        (party, mutate(data, random) if random.random() < 0.1 else data) for party, _, data in talk
    ]
    packets = connection([(party, piece) for party, data in said for piece in cut(data, random)])
    packets = packets[random.choice([0, 0, 0, 3, 4, 7]) :]
    links = random.choices(list(LINKS), k=2)
    data = random.choice([pcap(packets, links[0]), pcapng(packets, links)])
    path, spec = directory / "capture", PROTOCOLS[protocol][0]
    path.write_bytes(mutate(data, random) if random.random() < 0.5 else data)
    command = random.choice(
        [["replay", spec, path], ["learn", path], ["learn", path, "--spec", spec, "--write-in"]]
    )
    with logged() as lines:
        result = pstmonitor(*command, "--protocol", protocol, "--server-port", 25)
    assert result.status in (0, 1, 2) and "raised" not in f"{result.err}{lines}", (result, lines)
    assert "    ^" not in result.err, result.err  # A spec that we wrote does not compile.


def main(seconds=60, first=0):
    deadline, failures = time.monotonic() + float(seconds), 0
    targets = [
        fuzz_spec,
        fuzz_translation,
        fuzz_trace,
        fuzz_capture,
        *[fuzz_manager, fuzz_gate] * 4,
    ]
    with tempfile.TemporaryDirectory() as directory:
        for seed in count(int(first)):
            if time.monotonic() > deadline or failures >= 5:
                break
            try:
                targets[seed % len(targets)](Random(seed), Path(directory))
            except Exception:
                failures += 1
                print(f"seed {seed}: {traceback.format_exc(-3)}")
    print(f"{seed - int(first)} cases, {failures} failed")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
