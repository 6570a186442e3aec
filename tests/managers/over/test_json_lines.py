"""``jsonl`` in POST bodies and event streams, in memory."""

from tests.support.over import OverCase, answer, chunk, event, stream

SPEC = """protocol jsonl
over http
anytime News
Out = !Login().&{ ?Welcome().In, ?Sorry().Out }
In = !Buy(n: Int)[n < 5].?Bought().In
News = ?Tick()
"""
LOGIN, BUY = {"type": "login"}, {"type": "buy", "n": 1}
WELCOME, BOUGHT, TICK = ({"type": each} for each in ("welcome", "bought", "tick"))


class Lines(OverCase):
    def test_order_holds_across_connections(self):
        self.start(SPEC)
        assert not self.call(BUY) and self.link.to_client.startswith(b"HTTP/1.1 4")
        assert self.call(LOGIN, reply=answer({"type": "sorry"})) and not self.call(BUY)
        assert self.call(LOGIN, reply=answer(status=401)) and not self.call(BUY)
        assert self.call(LOGIN, reply=answer(WELCOME)) and self.call(BUY, reply=answer(BOUGHT))
        assert not self.call(BUY | {"n": 9})
        assert self.reasons == ["label"] * 3 + ["assertion"]

    def test_an_answer_may_come_in_a_stream_and_news_in_another(self):
        self.start(SPEC)
        assert self.call(LOGIN, reply=stream() + chunk(event(WELCOME)) + chunk())
        assert self.call(b"", line="GET /news", reply=stream() + chunk(event(TICK) * 2))
        assert self.call(BUY, reply=stream() + chunk(event(BOUGHT) + event(TICK)) + chunk())
        assert not self.reasons

    def test_news_may_come_before_the_answer(self):
        self.start(SPEC)
        assert self.call(LOGIN, reply=stream() + chunk(event(TICK) + event(WELCOME)) + chunk())
        assert self.call(BUY, reply=answer(BOUGHT)) and not self.reasons
