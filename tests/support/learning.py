"""Session types to learn, conversations drawn from them, and how well a learner has done."""

from itertools import islice

from pstwisted import parse_spec
from pstwisted.analysis.chain import probabilities, walk
from pstwisted.learning.draft import Draft
from pstwisted.traffic.trace import Record


def random_type(random, states=12, quits=False):
    """Three of six commands in each state, each answered Ok or No; and perhaps a Quit."""
    lines = []
    for number in range(states):
        branches = (
            f"!{label}().&{{ ?Ok()[0.7].S{random.randrange(states)}, "
            f"?No()[0.3].S{random.choice([number, random.randrange(states)])} }}"
            for label in random.sample("ABCDEF", 3)
        )
        lines.append(f"S{number} = +{{ {', '.join(branches)}{', !Quit()[0.1]' * quits} }}")
    return parse_spec("\n".join(lines))


def conversations(spec, count, random, commands=(5, 20)):
    """Lists of branches. One that does not end by itself is left after so many commands."""
    weights = [probabilities(state) for state in spec.states]
    return [
        [*islice(walk(spec, random, weights), 2 * random.randint(*commands))] for _ in range(count)
    ]


def sender(spec, branch):
    return branch.state.sender(spec.directives.role or "client")


def near_misses(spec, drawn, random):
    """Label lists that are right up to their last, a command which the type has elsewhere."""
    commands = sorted({b.label for b in spec.branches if sender(spec, b) == "client"})
    for conversation in drawn:
        places = [
            (at, wrong)
            for at, branch in enumerate(conversation)
            if sender(spec, branch) == "client"
            if (wrong := [label for label in commands if label not in branch.state.by_label])
        ]
        if places:
            at, wrong = random.choice(places)
            yield [*(branch.label for branch in conversation[:at]), random.choice(wrong)]


def drafted(spec, drawn):
    """The draft, as a function that says whether it accepts a list of labels."""
    draft = Draft("simulated")
    for number, conversation in enumerate(drawn):
        for branch in conversation:
            draft.add(Record(0, str(number), sender(spec, branch), branch.label, {}))
    learnt = parse_spec(draft.written([])[0])
    return lambda labels: state_after(learnt, labels) is not None


def state_after(spec, labels):
    """None if the spec does not allow them in that order."""
    state = spec.entry
    for label in labels:
        if label not in state.by_label:
            return None
        state = state.by_label[label].next
    return state


def score(spec, learner, random, size=1000, **options):
    """The shares of new conversations that are accepted, and of near misses that are rejected."""
    accepts = learner(spec, conversations(spec, size, random, **options))
    fresh = conversations(spec, 500, random, **options)
    good = [accepts([branch.label for branch in each]) for each in fresh]
    bad = [not accepts(each) for each in near_misses(spec, fresh, random)]
    return sum(good) / len(good), sum(bad) / len(bad) if bad else None
