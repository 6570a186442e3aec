"""Pardons in one process: whom they are for, and what they forget."""

import json
import shutil
from pathlib import Path

from twisted.internet.defer import Deferred

from pstwisted import InputError
from pstwisted.proxy.pardons import NothingHeld, address_pool
from pstwisted.stores.statefile import StateFile
from tests.proxy.test_bans import GUESSER, guess, log_in
from tests.support.base import Case
from tests.support.rig import Rig

FILES = Path(__file__).parents[1] / "stores/files"
WRONG_PASSWORD = "C: AUTH PLAIN AGFubgBodXNo\nS: 535 no\n"


def pardon(rig, who):
    results = []
    Deferred.fromCoroutine(rig.factory._pardons.pardon(who)).addBoth(results.append)
    if not isinstance(results[0], tuple):
        results[0].raiseException()
    return results[0]


class Names(Case):
    def test_an_address_in_any_spelling(self):
        for pool, spellings in {
            "192.0.2.7": "192.0.2.7 192.0.2.7:25 192.0.2.7/32 192.000.002.007 ::ffff:192.0.2.7 "
            "[::FFFF:c000:207]:25 ::ffff:192.0.2.7/128",
            "2001:db8::/64": "2001:db8::1 2001:0DB8:0:0:1:2:3:4 [2001:db8::1]:25 [2001:db8::1] "
            "2001:db8::1%eth0 2001:db8::/64 2001:DB8:0:0::9/64 [2001:db8::]/64 2001:db8::1/128",
            None: "192.0.2.0/24 2001:db8::/48 192.0.2 192.0.2.256 1..2.3 user=ann user=a/b [ / 7",
        }.items():
            for spelling in spellings.split():
                assert address_pool(spelling) == pool, spelling

    def test_an_account_as_the_operator_writes_it(self):
        rig = Rig("smtp-abuse", scope="by:user", on_warning="ban")
        guess(rig, user="Ann")
        with self.assertRaisesRegex(NothingHeld, "a pool is user=VALUE"):
            pardon(rig, "ann")
        assert pardon(rig, " user=Ann ") == ("user=ann", True)
        assert not log_in(rig)

    def test_a_secret_by_its_value_or_its_hash(self):
        rig = Rig("S = !Key(token: String).+{ !A()[*,0.1], !B() }", scope="by:token")
        for by_hash in (False, True):
            for _ in range(9):
                rig.open().talk("C: KEY hush\nC: A")
            pool = rig.of("warning")[-1]["pool"]
            assert pardon(rig, pool if by_hash else "token=hush") == (pool, False)
        assert "hush" not in json.dumps(rig.events)

    def test_everyone(self):
        rig = Rig("smtp-abuse", scope="global")
        guess(rig)
        with self.assertRaisesRegex(NothingHeld, "the only pool is: everyone"):
            pardon(rig, GUESSER)
        assert pardon(rig, "everyone") == ("everyone", False)
        assert rig.one("retraction") and not rig.factory.policy.store.standing


class Forgetting(Case):
    def test_the_ban_its_number_and_the_counts_go_and_nobody_elses(self):
        rig = Rig("smtp-abuse", on_warning="ban", ban_time=10)
        guess(rig), rig.wait(11), guess(rig), guess(rig, host="192.0.2.8")
        assert rig.of("ban")[1]["number"] == 2
        del rig.events[:]
        assert pardon(rig, f"{GUESSER}:4000") == (GUESSER, True)
        assert [(e["event"], e["pool"]) for e in rig.events] == [
            ("retraction", GUESSER),
            ("unban", GUESSER),
        ]
        with self.assertRaisesRegex(NothingHeld, f"no counts for {GUESSER}"):
            pardon(rig, GUESSER)
        assert log_in(rig, "192.0.2.8") and not log_in(rig)
        rig.wait(30)
        assert [e["reason"] for e in rig.of("unban") if e["pool"] == GUESSER] == ["pardoned"]
        guess(rig)
        assert (rig.one("ban")["number"], rig.one("warning")["trials"]) == (1, 11)

    def test_the_number_of_a_ban_that_is_over(self):
        rig = Rig("smtp-abuse", on_warning="ban", ban_time=10)
        guess(rig), rig.wait(11)
        assert pardon(rig, GUESSER) == (GUESSER, False)
        guess(rig)
        assert [ban["number"] for ban in rig.of("ban")] == [1, 1]

    def test_an_open_conversation_loses_its_warning_and_goes_on(self):
        for scope in ("session", "client"):
            rig = Rig("smtp-abuse", scope=scope)
            links = [rig.open(host) for host in (GUESSER, "192.0.2.8")]
            for link in links:
                link.talk("S: 220 hi\nC: EHLO x\nS: 250 ok\n" + WRONG_PASSWORD * 12)
            assert pardon(rig, GUESSER) == (GUESSER, False)
            assert rig.one("retraction")["client"].startswith(GUESSER)
            links[0].talk(WRONG_PASSWORD * 10)
            alarms = [len(c.cursor.alarms) for c in rig.factory.conversations.values()]
            assert alarms == [0, 1] and not links[0].closed and len(rig.of("warning")) == 2


class Stored(Case):
    def load(self, rig):
        return StateFile(rig.clock, self.directory / "counts-v2.jsonl", lambda: rig.factory.policy)

    def test_a_pardon_of_version_2_overrides_the_saved_counts(self):
        shutil.copy(FILES / "counts-v2.jsonl", self.directory)
        recent = Path(shutil.copy(FILES / "counts-v2.jsonl.bans", self.directory))
        rig = Rig("smtp-abuse", on_warning="ban")
        assert self.load(rig).pardoned == {"127.1.0.8"}
        store = rig.factory.policy.store
        assert ([*store.pools], [*store.bans], store.standing) == (["127.1.0.1"], ["127.1.0.9"], 0)
        recent.write_text(recent.read_text().replace('"v": 2', '"v": 3'))
        with self.assertRaisesRegex(InputError, "a later pstwisted wrote it"):
            self.load(rig)
