import re
from random import Random

from pstwisted import JSONLinesManager, load_spec, parse_spec
from tests.managers.json.test_jsonrpc import call, result, script
from tests.support import traffic
from tests.support.base import Case, pstmonitor
from tests.support.learning import drafted, random_type, score
from tests.support.rig import Rig, simulated_trace


def equivalent(one, other):
    """Whether two specs allow the same conversations."""
    waiting, seen = [(one.entry, other.entry)], set()
    while waiting:
        a, b = pair = waiting.pop()
        if pair not in seen:
            seen.add(pair)
            if (a.sends, sorted(map(str, a.branches))) != (b.sends, sorted(map(str, b.branches))):
                return False
            waiting += [(branch.next, b.by_label[branch.label].next) for branch in a.branches]
    return True


class Fitting(Case):
    def fit(self, text, counts, *flags):
        labels = [label for label, count in counts.items() for _ in range(count)]
        trace = self.trace({"session": "a", "from": "client", "label": label} for label in labels)
        result = pstmonitor("learn", trace, "--spec", self.file("s.pst", text), *flags)
        parse_spec(result.out)
        return re.sub("\n# Not fit for use yet.*\n", "\n" * text.endswith("\n"), result.out)

    def test_a_method_that_will_cry_wolf_is_pointed_out(self):
        trace = self.trace(simulated_trace("game", 100))
        once = pstmonitor("learn", trace, "--spec", "game")
        assert "add the directive: method recent" in once.err
        assert once.out.splitlines()[-1].startswith("# Not fit for use yet: the method normal")
        assert pstmonitor("learn", trace, "--spec", self.file("a", once.out)).out == once.out
        mended = self.file("b", f"method recent\n{once.out}")
        assert "Not fit" not in pstmonitor("learn", trace, "--spec", mended).out

    def test_only_the_numbers_change(self):
        text = "# Mine.\nS = +{ !A()[0.5, *].S,  // why\n"
        text += "\t!B(n: Int)[n > 0].S, !C()[*].S, !D()[*,.1].S }"
        counts = {"A": 10, "B": 20, "C": 30, "D": 40}
        fitted = text.replace("0.5, *", "0.1,*").replace(",.1", ",0.4")
        assert self.fit(text, counts, "--only-numbered") == fitted
        assert self.fit(text, counts) == fitted.replace("Int)", "Int)[0.2]")

    def test_thirds_add_up(self):
        text = self.fit("S = +{ !A().S, !B().S, !C().S }", dict.fromkeys("ABC", 10))
        assert re.findall(r"\[(.*?)\]", text) == ["0.334", "0.333", "0.333"]

    def test_too_little_data_is_marked_until_there_is_more(self):
        text = "S = +{\n !A()[0.2].S,\n !B()[0.2].S,\n !C(n: Int)[0.6][n\n > 0].S\n}\n"
        assert re.sub("  #.*", "", self.fit(text, {"A": 3})) == text
        thin = self.fit(text, {"A": 50, "B": 49, "C": 1})
        assert "!A()[0.5]" in thin and "[n\n > 0].S  # too little data: C 1 of 100\n" in thin
        assert self.fit(thin, {"A": 20, "B": 20, "C": 60}) == text

    def test_a_trace_of_something_else(self):
        trace = self.trace(simulated_trace("game", 3))
        assert "none of its messages fits coin.pst" in self.refused(
            "learn", trace, "--spec", "coin"
        )


def coin_trace(random, spread, conversations=200, visits=100):
    """Each conversation has a rate of its own, around 0.2."""
    size = 0.16 / spread**2 - 1 if spread else 0
    for number in range(conversations):
        rate = random.betavariate(0.2 * size, 0.8 * size) if spread else 0.2
        for _ in range(visits):
            yield {
                "session": f"s{number}",
                "from": "client",
                "label": "AB"[random.random() >= rate],
            }


class Ranges(Case):
    def fit(self, text, spread):
        trace = self.trace(coin_trace(Random(1), spread))
        return pstmonitor("learn", trace, "--spec", self.file("s.pst", text)).out

    def test_they_cover_the_spread_between_conversations(self):
        fitted = self.file("fitted.pst", self.fit("method recent\nS = +{ !A().S, !B().S }", 0.12))
        low, high = load_spec(fitted).branches[0].probability.span
        assert low < 0.05 and 0.45 < high < 0.7
        fresh = self.trace(coin_trace(Random(2), 0.12, visits=300))
        warned = re.findall(r"\[(s\d+)\] warning", pstmonitor("replay", fitted, fresh).out)
        assert len(set(warned)) <= 10

    def test_equal_rates_give_a_number_unless_a_range_was_written(self):
        assert ".." not in self.fit("S = +{ !A().S, !B().S }", 0)
        fitted = parse_spec(self.fit("S = +{ !A()[0.5..0.9].S, !B()[*].S }", 0))
        low, high = fitted.branches[0].probability.span
        assert 0.1 < low < 0.2 < high < 0.3

    def test_an_unchecked_side_stays_unchecked(self):
        once = self.fit("S = +{ !A()[*,0.1].S, !B()[*].S }", 0.05)
        assert "[0..0.3" in once and self.fit(once, 0.05) == once


class Drafting(Case):
    def draft(self, records):
        trace = self.trace(records)
        spec = self.directory / "draft.pst"
        assert pstmonitor("learn", trace, "-o", spec).status == 0
        assert pstmonitor("replay", spec, trace).status == 0, spec.read_text()
        return load_spec(spec)

    def test_a_thousand_games_give_the_game(self):
        for seed in range(2):
            draft = self.draft(simulated_trace("game", 1000, seed))
            assert equivalent(draft, load_spec("game")), draft.source.text
            assert abs(draft.entry.by_label["Guess"].probability.value - 0.75) < 0.02

    def test_one_endless_conversation(self):
        for seed in range(5):
            assert equivalent(
                self.draft(simulated_trace("coin", 1, seed, limit=5000)), load_spec("coin")
            )

    def test_the_order_of_a_login_is_kept(self):
        spec = parse_spec("S = !Hi().&{ ?No().S, ?Ok().T }\nT = +{ !Get().?Ok().T, !Bye() }")
        assert equivalent(self.draft(simulated_trace(spec, 1000)), spec)

    def test_a_draft_accepts_whatever_it_came_from(self):
        for seed in range(40):
            random = Random(seed)
            states = []
            for number, (opener, mark) in enumerate(random.choices(["+!", "&?"], k=5)):
                labels = random.sample("ABCD", 2)
                branches = ", ".join(f"{mark}{x}().S{random.randrange(6)}" for x in labels)
                states.append(f"S{number} = {opener}{{ {branches} }}")
            spec = parse_spec("\n".join([*states, "S5 = end"]))
            assert self.draft(
                simulated_trace(spec, random.choice([1, 5, 100]), seed, limit=15)
            ).states
        assert self.draft(simulated_trace("smtp", 200)).states

    def test_random_types_of_twelve_states(self):
        for seed in range(4):
            spec = random_type(Random(seed), quits=seed % 2)
            accepted, rejected = score(spec, drafted, Random(seed))
            assert accepted >= 0.95 and rejected >= 0.9

    def test_choices_that_depend_on_nothing_give_one_state(self):
        assert score(load_spec("http"), drafted, Random(1), size=300)[0] == 1

    def test_a_single_mail_keeps_its_order(self):
        mail = "Helo M250 MailFrom M250 RcptTo M250 Data M354 Content M250 Quit M221"
        labels = mail.split()
        spec = self.draft(
            {"session": 1, "from": ("client", "server")[at % 2], "label": label}
            for at, label in enumerate(labels)
        )
        assert [branch.label for branch in spec.branches] == labels

    def test_honest_conversations_seldom_warn(self):
        for spec in ("game", random_type(Random(1), states=4)):
            assert self.draft(simulated_trace(spec, 300, limit=40)).checked
            fresh = self.trace(simulated_trace(spec, 200, seed=9, limit=100))
            out = pstmonitor("replay", self.directory / "draft.pst", fresh).out
            assert len(set(re.findall(r"\[(s\d+)\] warning", out))) <= 10

    def test_thousands_of_labels(self):
        random = Random(1)
        spec = self.draft(
            {"session": session, "from": party, "label": label}
            for session in range(3)
            for _ in range(500)
            for party, label in (("client", f"L{random.randrange(2000)}"), ("server", "Ok"))
        )
        assert len(spec.states) == 2 and len(spec.labels) > 1000

    def test_every_protocol_is_recorded_with_no_spec_and_its_draft_passes_it_live(self):
        for protocol in traffic.PROTOCOLS:
            spec, recording = traffic.spec_of(protocol), Rig("U = end", protocol=protocol)
            talks = [traffic.conversation(protocol, spec, Random(seed)) for seed in range(30)]
            for rig in (recording, None):
                live = rig or Rig(self.draft(recording.records))
                for talk in talks:
                    link = live.open()
                    for party, _, data in talk:
                        link.send(party, data)
                    assert link.to_server == b"".join(d for p, _, d in talk if p == "client")
                    link.close("client")
                assert not live.of("violation", "held"), protocol

    def test_imap_and_a_label_field_need_no_flags(self):
        imap = """S: * OK hi
            C: a AUTHENTICATE PLAIN
            S: + go
            C: AGEAYg==
            S: a OK in
            C: b SELECT INBOX
            S: * 1 EXISTS
            S: b OK open
            C: c IDLE
            S: + idling
            C: DONE
            S: c OK done"""
        calls = 'C: {"op": "add", "a": 1}\nS: {"op": "sum", "n": 2}'
        by_op = JSONLinesManager.with_label_field("op")
        for protocol, talk in (("imap", imap), (by_op, calls)):
            recording = Rig("U = end", protocol=protocol)
            plain = recording.open().talk(talk)
            live = Rig(self.draft(recording.records))
            link = live.open().talk(talk)
            assert (link.to_server, link.to_client) == (plain.to_server, plain.to_client)
            assert not live.of("violation")

    def test_json_rpc_by_position_under_either_manager(self):
        talk = script(
            "C", call("add", 1, [1, 2]), "S", result(1, 3), "C", call("get", 2, {"id": "a"})
        )
        talk += "\n" + script("S", result(2, {"id": 7, "method": None}))
        for protocol in ("jsonrpc", JSONLinesManager.with_label_field("method")):
            recording = Rig("U = end", protocol=protocol)
            recording.open().talk(talk)
            live = Rig(self.draft(recording.records))
            assert live.open().talk(talk).to_client.count(b"result") == 2, live.events
            assert self.draft(live.records).directives.protocol == live.records[0]["protocol"]

    def test_replay_says_when_the_spec_is_for_another_protocol(self):
        recording = Rig("U = end", protocol="jsonl")
        recording.open().talk('C: {"type": "quit"}')
        result = pstmonitor("replay", "game", self.trace(recording.records))
        assert "add the directive: protocol jsonl" in result.err

    def test_conversations_with_rates_of_their_own_seldom_warn(self):
        self.draft(coin_trace(Random(1), 0.12))
        fresh = self.trace(coin_trace(Random(2), 0.12, visits=300))
        out = pstmonitor("replay", self.directory / "draft.pst", fresh).out
        assert len(set(re.findall(r"\[(s\d+)\] warning", out))) <= 10

    def test_parties_that_race_are_explained(self):
        trace = self.trace(
            {"session": party, "from": party, "label": "A"} for party in ("client", "server")
        )
        assert ":2: the server speaks here" in self.refused("learn", trace)

    def test_overlapping_calls_and_pushes(self):
        def play(rig, random):
            link, waiting = rig.open(), []
            for number in range(40):
                link.talk(script("C", call(random.choice(["add", "sub"]), number, {"a": 1})))
                waiting.append(number)
                while len(waiting) > random.randrange(4) * (number < 39):
                    link.talk(script("S", result(waiting.pop(random.randrange(len(waiting))), 2)))
                if random.random() < 0.2:
                    link.talk(script("S", call("tick", None, {})))
                if random.random() < 0.1:
                    link.talk(script("S", call("ping", number, {}), "C", result(number, {})))
            return link

        recording = Rig("Unknown = end", on_violation="observe", protocol="jsonrpc")
        for seed in range(20):
            play(recording, Random(seed))
        trace, spec = self.trace(recording.records), self.directory / "draft.pst"
        assert pstmonitor("learn", trace, "-o", spec).status == 0
        assert pstmonitor("replay", spec, trace).status == 0, spec.read_text()
        assert sorted(load_spec(spec).anytime[0].by_label) == ["Ping", "Tick"]
        live = Rig(str(spec))
        for seed in range(40):
            assert play(live, Random(seed)).to_server.count(b'"method"') == 40, spec.read_text()
        assert not live.of("violation", "held")
        live.open().talk(script("C", call("erase", 1, {})))
        assert live.one("violation")["got"] == "Erase"


class NamedMethod(Case):
    def test_it_is_written_in_place_of_any_other(self):
        trace = self.trace([{"session": n, "from": "client", "label": "A"} for n in range(3)])
        for directive in ("", "method wilson  # old\n"):
            spec = self.file("a.pst", f"{directive}method_ = +{{ !A()[0.5], !B()[0.5] }}")
            result = pstmonitor("learn", trace, "--spec", spec, "--method", "recent")
            assert parse_spec(result.out).directives.method == "recent"
            assert "Not fit" not in result.out and "wilson" not in result.out
        draft = pstmonitor("learn", trace, "--method", "drift").out
        assert parse_spec(draft).directives.method == "drift"
