"""Drafts from real sessions, beside a check for unseen bigrams

Each file of --sequences has one session a line, as labels split by spaces.
"""

from collections import Counter
from itertools import pairwise

from benchmarks.common import print_table
from pstwisted import parse_spec
from pstwisted.learning.draft import Draft
from pstwisted.traffic.trace import Record
from tests.support.learning import state_after

#: The sessions in the whole of the HDFS log's test set.
NORMAL, ABNORMAL = 553_366, 16_838


def drafted(sessions):
    """Whether the draft accepts a session, and its states."""
    draft = Draft("sequences")
    for number, labels in enumerate(sessions):
        for label in labels:
            party = "server" if label in ("Result", "Error") else "client"
            draft.add(Record(0, str(number), party, label, {}))
    spec = parse_spec(draft.written([])[0])

    def accepts(labels):
        if (state := state_after(spec, labels)) is None:
            return False
        return not (spec.directives.complete and state.branches and not state.leaving)

    return accepts, len(spec.states)


def bigrams(sessions):
    """A session's start and end count as labels."""
    seen = {pair for labels in sessions for pair in pairwise(["", *labels, ""])}
    return lambda labels: seen.issuperset(pairwise(["", *labels, ""]))


def rejected(accepts, sessions):
    return sum(times for labels, times in Counter(sessions).items() if not accepts(labels))


def f1(accepts, normal, abnormal):
    found = rejected(accepts, abnormal) / len(abnormal) * ABNORMAL
    false = rejected(accepts, normal) / len(normal) * NORMAL
    return 2 * found / (found + false + ABNORMAL)


def run(settings):
    def read(name):
        path = settings.sequences / f"{name}.txt"
        if not path.is_file():
            print(f"left out: there is no {path}")
            return []
        return [tuple(line.split()) for line in path.read_text().splitlines() if line.strip()]

    rows = []
    train, normal, abnormal = (read(f"hdfs-{name}") for name in ("train", "normal", "abnormal"))
    if train and normal and abnormal:
        accepts, states = drafted(train)
        scores = (f"{f1(each, normal, abnormal):.3f}" for each in (accepts, bigrams(train)))
        rows.append(["HDFS, F1", *scores, str(states)])
    for name, title in (("agent-calls", "an agent's tool calls"), ("sshd", "an sshd log")):
        if sessions := read(name):
            earlier, later = sessions[: len(sessions) // 2], sessions[len(sessions) // 2 :]
            accepts, states = drafted(earlier)
            counts = (f"{rejected(x, later)} of {len(later)}" for x in (accepts, bigrams(earlier)))
            rows.append([f"{title}, later sessions rejected", *counts, str(states)])
    if rows:
        print_table(["data", "draft", "unseen bigrams", "the draft's states"], *rows)
