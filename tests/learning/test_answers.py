"""A draft of HTTP allows every answer, and still shows its routes and their order."""

from random import Random

from pstwisted.language.loader import no_spec
from tests.conversation.test_keys import cookie, request, response, sets
from tests.support.base import Case, pstmonitor
from tests.traffic.test_keyed import live

KEY = "cookie:session"


def visit(number, *steps):
    """Each step is a path and its statuses. The first answer issues the cookie."""
    said = []
    for path, *statuses in steps:
        key = f"key{number}"
        asked = request(path, cookie(key)) if said else request(path)
        said += [asked, *(response(status, sets(key)) for status in statuses)]
    return [(number, data) for data in said]


class Answers(Case):
    def recorded(self, visits, **options):
        return self.trace(live(no_spec(), visits, **options).records)

    def draft(self, visits, **options):
        result = pstmonitor("learn", self.recorded(visits, **options))
        assert result.status == 0, result
        assert self.blamed(result.out, visits) == [], result.out
        return result.out

    def blamed(self, draft, visits):
        return [event["party"] for event in live(draft, visits).of("violation")]

    def test_with_no_order_the_answers_take_one_line(self):
        draft = self.draft(visit(0, ("/a", 200), ("/b", 100, 404), ("/a", 103, 200), ("/b", 999)))
        assert len([line for line in draft.splitlines() if "?" in line]) == 1 and "*" not in draft
        later = visit(0, ("/a", 304), ("/b", 100, 200), ("/b", 301), ("/a", 500))
        assert self.blamed(draft, later) == []

    def test_a_lone_line_of_answers_names_the_state_that_follows(self):
        steps = ("/login", 200), *[("/a", 200)] * 5
        visits = [each for number in range(40) for each in visit(number, *steps[: 2 + number % 5])]
        assert "Start = !PostLogin().ThenAfterPostLogin" in self.draft(visits, conversation=KEY)

    def test_any_status_may_follow_an_interim_one(self):
        for statuses in ((100, 404), (100,)):
            draft = self.draft(visit(0, ("/a", *statuses)))
            assert self.blamed(draft, visit(0, ("/a", 100, 200), ("/a", 200))) == []

    def test_an_order_is_kept_and_named(self):
        random, visits = Random(1), []
        for number in range(60):
            steps = [("/", 200), *[("/login", 401)] * random.choice((0, 0, 1, 2)), ("/login", 200)]
            steps += [("/cart", 200), ("/pay", 200)] * random.randint(1, 3)
            visits += visit(number, *steps)
        draft = self.draft(visits, conversation=KEY)
        assert "\nAfterPostCart = !PostPay().ThenAfterPostLogin\n" in draft, draft
        for steps, blamed in (
            ([("/login", 302), ("/cart", 304), ("/pay", 301)], []),
            ([("/login", 429), ("/login", 204), ("/cart", 200)], []),
            ([("/login", 403), ("/cart", 200)], ["client"]),
            ([("/login", 200), ("/pay", 200)], ["client"]),
        ):
            assert self.blamed(draft, visit(0, ("/", 304), *steps)) == blamed

    def test_a_request_that_may_come_at_any_time_may_get_any_answer(self):
        visits = [
            each for n in range(9) for each in visit(n, ("/", 200), ("/poll", 200), ("/poll",))
        ]
        draft = self.draft(visits, conversation=KEY)
        assert "anytime" in draft
        assert self.blamed(draft, visit(0, ("/", 200), ("/poll", 304), ("/poll", 301))) == []
