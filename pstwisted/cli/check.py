"""``pstmonitor check``."""

from argparse import ArgumentParser, Namespace

from pstwisted.analysis.sensitivity import describe_runs, false_alarms
from pstwisted.analysis.traps import find_traps
from pstwisted.cli.terminal import plural, table
from pstwisted.daemon import flags, serveflags
from pstwisted.daemon.dryrun import dry_run
from pstwisted.errors import InputError, one_of
from pstwisted.language.directives import OTHER_PARTY
from pstwisted.managers.registry import require_key, require_offered
from pstwisted.monitor.helpers import absent_helpers
from pstwisted.monitor.policy import Judging, Policy
from pstwisted.stats.wilson import wilson_interval


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("spec", metavar="SPEC", nargs="?")
    add("--config", metavar="FILE", help="check the monitor's TOML file too, and its spec")
    runs = "simulate so many compliant conversations (2000), and count the false alarms"
    add("--simulate", type=flags.count, nargs="?", const=2000, metavar="N", help=runs)
    add("--max-messages", type=flags.count, default=1000, metavar="N", help="in each (1000)")
    add("--seed", type=int, default=0, help="of the simulation")
    flags.add_judging(parser)
    flags.add_managers(flags.add_protocol(parser))
    flags.add_spec_limits(parser)


def _check_config(settings: Namespace) -> None:
    """Check it, and take from it what the flags leave open."""
    from twisted.internet import reactor

    shared = vars(serveflags.parser().parse_args([])).items()
    given = [
        f"--{name.replace('_', '-')}={getattr(settings, name)}"
        for name, default in shared
        if getattr(settings, name, default) != default
    ]
    serving = serveflags.parse(given)
    for caution in dry_run(serving, reactor):
        print(caution)
    print(f"{settings.config}: ok")
    vars(settings).update(vars(serving))


def run(settings: Namespace) -> int:
    if settings.config:
        _check_config(settings)
        if not settings.spec:
            return 0
    elif not settings.spec:
        raise InputError("give a spec to check, or --config FILE")
    spec = flags.read_spec(settings.spec, settings)
    role = flags.role(settings, spec)
    defaults: Judging = {"role": role, "helpers": absent_helpers(spec)}
    policy = Policy(spec, **(defaults | flags.judging(settings)))
    managers = flags.managers(settings, spec)
    for party, manager in zip(OTHER_PARTY, managers, strict=True):
        require_offered(spec, policy.role, party, manager)
    require_key(policy, managers[0])
    branches = sum(len(state.choices) for state in spec.states)
    sizes = f"{plural(len(spec.states), 'choice point')}, {plural(branches, 'branch')}"
    print(f"{spec.source.name}: ok; the {policy.role}'s side, {sizes}, {len(spec.checked)} checked")
    for state in spec.anytime:
        labels = one_of(map(spec.written, state.by_label))
        print(f"at any time, the {state.sender(role)} may send {labels} ({state.name})")
    if policy.is_over_http:
        print("messages travel in HTTP bodies, event streams and WebSocket frames")
    if policy.key and policy.key.kind == "session":
        print("a conversation is a WebSocket, else an MCP session, a bearer token or a client")
    elif policy.key:
        print(f"messages with the same {policy.key} are one conversation")
    if spec.forbidden:
        print(f"forbidden in every state: {', '.join(map(spec.written, sorted(spec.forbidden)))}")
    if spec.directives.allows_others:
        print("messages that the spec does not name pass unjudged")
    for remark in (*spec.notes, *find_traps(spec, policy.role, managers[0], settings.conversation)):
        print(remark)
    for name, place in () if settings.helpers else spec.helper_calls.items():
        print(f"{place}: {name} is a helper; monitoring will need --helpers")
    if spec.checked:
        print(f"\nThe shortest run that warns ({policy.method.name}, scope {policy.scope}):")
        rows = [
            [
                f"  {spec.written(branch.label)}{branch.probability}",
                f"at {branch.state.name}",
                words,
            ]
            for branch, words in describe_runs(policy)
        ]
        print(table(rows))
    if runs := settings.simulate:
        alarmed = false_alarms(policy, runs, settings.max_messages, settings.seed)
        low, high = wilson_interval(alarmed, runs, 1.96)
        unit = "conversation" if policy.scope == "session" else "pool"
        print(
            f"\nFalse alarms: {alarmed / runs:.1%} (95% interval {low:.1%} to {high:.1%}) of "
            f"{plural(runs, f'compliant {unit}')} of up to {settings.max_messages:,} messages"
        )
    return 0
