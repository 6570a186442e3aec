"""Seeded dialogues of every kind: a spec, the factory's options, and who says what."""

import json
import zlib
from itertools import count

from pstwisted import (
    ConnectionManager,
    HTTPManager,
    IMAPManager,
    JSONLinesManager,
    JSONRPCManager,
    LineManager,
    LMTPManager,
    POP3Manager,
    SMTPManager,
)
from tests.support.rig import compiled
from tests.support.traffic import conversation

C, S = "client", "server"
NO_SPEC = "U = end"
GAME = """
S = +{
    !Guess(num: Int)[0.6]%s.&{ ?Correct()[0.05].S, ?Incorrect()[0.95].S },
    !Help()[0.2].?Hint(info: String)%s.S,
    !Quit()[0.2].end
}
"""
GAMES = ["game", GAME % ("[num > 0]", "[len(info) < 9]"), GAME % ("[ok(num)]", "[ok(info)]")]
MAIL = """
role server
S = !M220().?Helo(hostname: String)[%s].!M250().Ready
Ready = &{ ?MailFrom(addr: String).!M250().Envelope, ?Quit().!M221() }
Envelope = &{
    ?RcptTo(addr: String)[!startsWith(addr, "no")].+{ !M250().Envelope, !M5xx()[*,0.1].Envelope },
    ?Data().!M354().?Content(txt: String)[%s].!M250().Ready
}
"""
MAILS = [
    "smtp",
    "smtp-abuse",
    MAIL % ("!early()", '!contains(txt, "QUIT")'),
    MAIL % ("ok(hostname)", "ok(txt)"),
]
SHOP = """
route POST /login Login
route GET /items/{id} GetItem
route POST /items PutItem
Out = +{ !Login(user: String)[%s].&{ ?M1xx().?M2xx().In, ?M2xx().In, ?M4xx().Out }, !Get().Page }
Page = &{ ?M101().Out, ?M2xx().Out, ?M4xx().Out }
In = +{ !GetItem(id: Int)[id > 0].Item, !PutItem(body: Bytes)[%s].Item, !Get().Item }
Item = &{ ?M1xx().Item, ?M2xx(body: Bytes)[%s].In, ?M4xx()[*,0.05].In }
"""
SHOPS = [
    "http",
    SHOP % ('user != "eve"', "len(body) < 50", "*"),
    SHOP % ("ok(user)", "*", "len(body) < 50"),
]
CHAT = """
anytime Pushes
anytime Typing
S = +{ !Say(text: String).&{ ?Sent().S, ?Lost()[*,0.05].S }, !Leave() }
Pushes = &{ ?Said(text: String)[%s], ?Ping(n: Int)[*,0.1].!Pong(m: Int)[m == n] }
Typing = !Typing()
"""
CALLS = """
Out = !Login().&{ ?Yes().In, ?No().Out }
In = +{
    !Add(a: Int, b: Int).&{ ?Sum(c: Int)[%s].In, ?No()[*,0.05].In },
    !Key().?Is(key: Int).!Use(used: Int)[used == key].?Yes().In,
    !Rows().rec R.&{ ?Row().R, ?Yes().In },
    !Quit().?Yes()
}
"""
PAY = """
anytime Always
anytime Pushes
Out = +{ !Confirm(path: String).&{ ?Result().In, ?ToolError().Out, ?Error().Out %s }, %s }
In = +{
    !Delete(target: String)[%s].&{ ?Result().Out, ?Error().In },
    !Confirm(path: String).&{ ?Result().In, ?Error().Out },
    !Quit().&{ ?Result(), ?Error().In }
}
Always = +{
    !Add(a: Int, b: Int)[a < 3].&{ ?Result(result: Int)[result == a + b], ?Error()[*,0.05] },
    !Request().&{ ?Result(), ?Error() },
    !Notification()
}
Pushes = &{ ?Notification(), ?Request().+{ !Result(), !Error() } }
"""
_NEVER = "!Delete()[false].&{ ?Result().Out }"
RPCS = [
    "jsonrpc",
    "mcp",
    PAY % ("", _NEVER, "target == path"),
    PAY % ("", "!Delete(target: String)[ok(target)].&{ ?Result().Out }", "ok(target)"),
    PAY % (", ?Cancelled().Out", _NEVER, "target == path"),
    "S = +{ !Add(a: Int, b: Int).&{ ?Result(result: Int)[result == a + b].S, ?Error().S },"
    " !Confirm().&{ ?Result().S, ?Error().S }, !Notification().S, !Quit().?Result() }",
]


class Numbered(ConnectionManager):
    """A user's manager whose lines start with an id."""

    def lineReceived(self, line):
        number, label, *payloads = [*line.split(), b"", b""][: max(2, len(line.split()))]
        self.deliver(label.decode("latin-1") or "Other", payloads, id=number)


def said(party, *lines):
    return [
        (party, (line if isinstance(line, bytes) else line.encode()) + b"\r\n") for line in lines
    ]


def _walked(protocol, spec, random):
    most = random.choice([6, 16, 40])
    return [(p, data) for p, _, data in conversation(protocol, compiled(spec), random, most)]


def _overlapped(exchanges, random):
    """Each exchange in its own order. An answer may fall behind later requests."""
    messages, late, chance = [], [], random.choice([0, 0.2, 0.6])
    for exchange in exchanges:
        if random.random() < chance:
            messages += exchange[:1]
            late.append(exchange[1:])
        else:
            messages += exchange
        while late and random.random() < 0.4:
            messages += late.pop(random.randrange(len(late)))
    return messages + [message for rest in late for message in rest]


def _mail(random, hello="EHLO", replies=lambda recipients: 1):
    lines = said(S, "220 hi") + said(C, f"{hello} a") + said(S, "250-b\r\n250 CHUNKING")
    if random.random() < 0.2:
        lines += said(C, "AUTH PLAIN AGFubgBwdw==") + said(S, random.choice(["235 in", "535 no"]))
    if random.random() < 0.08:
        lines += said(C, "STARTTLS") + said(S, "220 go")
    for _ in range(random.randrange(1, 5)):
        lines += said(C, "MAIL FROM:<a@b>") + said(S, "250 ok")
        accepted = [True, *(random.random() < 0.6 for _ in range(random.choice([0, 1, 7])))]
        for is_known in accepted:
            lines += said(C, f"RCPT TO:<{random.choice(['c'] * 9 + ['no'])}@d>")
            lines += said(S, "250 ok" if is_known else "550 no")
        text = random.choice(["a", "..b\r\nc", "QUIT", "x" * 300])
        lines += said(C, "DATA") + said(S, "354 go") + said(C, text + "\r\n.")
        lines += said(S, *["250 ok"] * replies(sum(accepted)))
    return lines + said(C, "QUIT") + said(S, "221 bye")


def smtp(random):
    if random.random() < 0.5:
        return "smtp", SMTPManager, _walked("smtp", "smtp", random)
    return random.choice(MAILS), SMTPManager, _mail(random)


def lmtp(random):
    return "lmtp", LMTPManager, _mail(random, "LHLO", lambda recipients: recipients)


def pop3(random):
    return "pop3", POP3Manager, _walked("pop3", "pop3", random)


def imap(random):
    tags = (f"a{n}" for n in count()) if random.random() < 0.7 else iter(lambda: "a", None)

    def command(text, *between, good=0.85):
        tag, status = next(tags), "OK" if random.random() < good else random.choice(["NO", "BAD"])
        first = said(C, f"{tag} {text}")
        return [
            *first,
            *(m for each in between for m in said(*each)),
            *said(S, f"{tag} {status} x"),
        ]

    logins = [
        ("LOGIN ann pw",),
        ("LOGIN {3}", (S, "+ go"), (C, "ann {2+}\r\npw")),
        ("AUTHENTICATE PLAIN", (S, "+ "), (C, "AGFubgBwdw==")),
    ]
    commands = [
        ("NOOP", (S, "* 3 EXISTS")),
        ("SELECT INBOX", (S, "* 1 EXISTS")),
        ("UID FETCH 1 BODY[]", (S, "* 1 FETCH (BODY[] {9}\r\na1 OK x\r\n)")),
        ("APPEND box {5}", (S, "+ go"), (C, "hello")),
        ("APPEND box {300+}\r\n" + "x" * 300,),
        ("APPEND box {5}",),
        ("IDLE", (S, "+ idling"), (S, "* 4 EXISTS"), (C, "DONE")),
        ("STORE 1 +FLAGS (a)",),
        ("CLOSE",),
        ("XYZZY",),
    ]
    lines = said(S, "* OK [CAPABILITY IMAP4rev1 LITERAL+ IDLE COMPRESS=DEFLATE] hi")
    opening = [command(*random.choice(logins), good=0.95), command("SELECT INBOX", good=0.95)]
    lines += _overlapped(opening, random)
    chosen = random.choices(commands, [3, 2, 4, 2, 2, 0.5, 2, 2, 0.5, 1], k=random.randrange(9))
    rest = _overlapped([command(*each) for each in chosen], random)
    rest += command("LOGOUT", (S, "* BYE bye"))
    if random.random() < 0.25:
        lines += command("COMPRESS DEFLATE", good=1)
        packers = {party: zlib.compressobj(wbits=-15) for party in (C, S)}
        rest = [(p, packers[p].compress(d) + packers[p].flush(zlib.Z_SYNC_FLUSH)) for p, d in rest]
    return "imap", IMAPManager, lines + rest


def _framed(body, random):
    if random.random() < 0.6:
        return b"Content-Length: %d\r\n\r\n" % len(body), body
    end = b"zz\r\n" if random.random() < 0.06 else b"0\r\n\r\n"
    return b"Transfer-Encoding: chunked\r\n\r\n", b"%x\r\n%s\r\n%s" % (len(body), body, end)


def http(random):
    if random.random() < 0.3:
        return "http", HTTPManager, _walked("http", "http", random)
    messages = []
    for number in range(random.randrange(1, 9)):
        is_login = random.random() < (0.03 if number else 0.9)
        status = random.choice([200, 200, 404]) if number else 200
        head, body = _framed(random.choice([b"ok"] * 6 + [b"y" * 300]), random)
        response = [(S, b"HTTP/1.1 %d X\r\n%s" % (status, head)), (S, body)]
        if random.random() < 0.6:
            response = [(S, response[0][1] + body)]
        if is_login or random.random() < 0.4:
            user = random.choice(["ann", "ann", "bob", "bob", "eve", "z" * 200])
            head, body = _framed(json.dumps({"user": user}).encode(), random)
            start = b"POST /%s HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\n" % (
                b"login" if is_login else b"items"
            )
            asks = (C, start + b"Expect: 100-continue\r\n" + head)
            messages += random.choice(
                [
                    *[[(C, start + head + body), *response]] * 3,
                    [(C, start + head), *response, (C, body)],
                    [asks, (S, b"HTTP/1.1 100 Continue\r\n\r\n"), (C, body), *response],
                    [asks, (C, body), *response],
                ]
            )
        elif random.random() < 0.12:
            upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\n"
            messages += said(C, f"GET /chat HTTP/1.1\r\nHost: x\r\n{upgrade}")
            messages += [*said(S, f"HTTP/1.1 101 X\r\n{upgrade}"), (C, b"\x81\0"), (S, b"\x88\0")]
        else:
            more = random.choice(
                ["", "", "User: ann\r\n", "User: bob\r\n", "Connection: close\r\n"]
            )
            messages += said(C, f"GET /items/{random.randrange(9)} HTTP/1.1\r\nHost: x\r\n{more}")
            messages += response
    if random.random() < 0.15:
        messages += said(C, "GET /items/1 HTTP/1.1\r\nHost: x\r\n")
        messages += said(S, "HTTP/1.1 200 X\r\n", "a body that ends at the close")
    return random.choice(SHOPS), HTTPManager, messages


def _written(manager, label, **payload):
    if manager is LineManager:
        return " ".join([label.upper(), *map(str, payload.values())])
    return json.dumps({"type": label, **payload})


def line(random):
    if random.random() < 0.08:
        burst = [(C, b"HELP\n" * 300), (S, b"HINT a\n" * 300)]
        return "game", LineManager, burst + said(C, "QUIT")
    return random.choice(GAMES), LineManager, _walked("line", "game", random)


def jsonl(random):
    return random.choice(GAMES), JSONLinesManager, _walked("jsonl", "game", random)


def _chat(random, managers):
    def say(party, label, **payload):
        return said(party, _written(managers[party], label, **payload))

    exchanges = []
    for n in range(random.randrange(1, 12)):
        choices = [
            say(C, "Say", text="hi") + say(S, random.choice(["Sent", "Lost"])),
            say(S, "Ping", n=n) + say(C, "Pong", m=n + (random.random() < 0.05)),
            say(S, "Said", text=random.choice(["a"] * 9 + ["far too long"])),
            say(C, "Typing"),
        ]
        exchanges.append(random.choice(choices))
    spec = CHAT % random.choice(["len(text) < 9", "ok(text)"])
    return spec, _overlapped(exchanges, random) + say(C, "Leave")


def anytime(random):
    manager = random.choice([LineManager, JSONLinesManager])
    spec, messages = _chat(random, {C: manager, S: manager})
    return spec, manager, messages


def numbered(random):
    exchanges = [said(C, "0 Login") + said(S, "0 " + random.choice(["Yes"] * 9 + ["No"]))]
    for number in range(1, random.randrange(2, 10)):
        n = number if random.random() < 0.9 else 1
        choices = [
            said(C, f"{n} Add 1 2") + said(S, f"{n} Sum {random.choice([3] * 9 + [4])}"),
            said(C, f"{n} Add 1 2") + said(S, f"{n} No"),
            said(C, f"{n} Key") + said(S, f"{n} Is 7") + said(C, "u Use 7") + said(S, "u Yes"),
            said(C, f"{n} Rows") + said(S, f"{n} Row", f"{n} Row", f"{n} Yes"),
        ]
        exchanges.append(random.choice(choices))
    messages = _overlapped(exchanges, random) + said(C, "q Quit") + said(S, "q Yes")
    return CALLS % random.choice(["c == a + b", "ok(c)"]), Numbered, messages


def _rpc_exchange(id, random, as_tools, cancelling):
    def call(method, id=None, **params):
        return {"method": method, "params": params} | ({} if id is None else {"id": id})

    def tool(name, **arguments):
        if as_tools:
            return C, call("tools/call", id, name=name, arguments=arguments)
        return C, call(name, id, **arguments)

    error = {"id": id, "error": {"code": 1, "message": "no"}}
    results = [{"content": []}] * 5 + [{"content": [], "isError": True}, {"text": "x" * 400}]
    answer = S, error if random.random() < 0.2 else {"id": id, "result": random.choice(results)}
    path, a = random.choice("aaab"), random.choice([1, 1, 1, 2, 2, 5, "x"])
    deciding = random.choice([tool("confirm", path=path)] * 2 + [tool("delete", target=path)])
    cancel = C, call("notifications/cancelled", requestId=id)
    task = {"taskId": f"t{id}", "status": "working"}
    started = S, {"id": id, "result": {"task": task}}
    done = task | {"status": "completed", "result": {"content": []}}
    choices = [
        *[[deciding, answer]] * 4,
        *[[tool("add", a=a, b=2), (S, random.choice([{"id": id, "result": 3}, error]))]] * 2,
        [deciding, cancel],
        [deciding, cancel, answer],
        [(C, call("ping", id)), cancel, answer],
        [deciding, started, (C, call("tasks/result", f"r{id}", taskId=f"t{id}")),
         (S, answer[1] | {"id": f"r{id}"})],
        [deciding, started, (S, call("notifications/tasks", **done))],
        [deciding, started],
        [(C, call("log"))],
        [(S, call("notifications/progress"))],
        [(S, call("roots/list", id)), (C, answer[1])],
        [(C, call("ping", id)), answer],
    ]  # fmt: skip
    if random.random() < cancelling:
        return [deciding, cancel, answer][: random.choice([2, 3])]
    if random.random() < 0.05:
        without_id = C, {k: v for k, v in deciding[1].items() if k != "id"}
        return random.choice(
            [[without_id], [tool("quit"), answer], [(S, error | {"id": None})], [answer]]
        )
    return random.choice(choices)


def jsonrpc(random):
    spec, as_tools, has_heads = random.choice(RPCS), random.random() < 0.6, random.random() < 0.2
    ids = [n if random.random() < 0.95 else 1 for n in range(1, random.randrange(2, 12))]
    cancelling = random.choice([0, 0.35])
    values = _overlapped([_rpc_exchange(id, random, as_tools, cancelling) for id in ids], random)
    groups, batching = [], random.choice([0, 0, 0.5])
    for party, value in values:
        if not (groups and groups[-1][0] == party and random.random() < batching):
            groups.append((party, []))
        groups[-1][1].append({"jsonrpc": "2.0", **value})
    messages = []
    for party, group in groups:
        data = json.dumps(group if group[1:] else group[0]).encode()
        head = b"Content-Length: %d\r\n\r\n" % len(data)
        messages.append((party, head + data if has_heads else data + b"\n"))
        if random.random() < 0.02:
            messages += said(S, "Listening on stdio")
    return spec, JSONRPCManager, messages


def translated(random):
    """Here the managers are a pair, the client's first."""
    pair = random.sample([LineManager, JSONLinesManager], 2)
    style = random.random()
    if style < 0.3:
        spec, messages = _chat(random, dict(zip((C, S), pair, strict=True)))
        return spec, pair, messages
    if style < 0.55:
        spec, manager, messages = random.choice([smtp, http, jsonrpc])(random)

        class Own(manager):
            def encode(self, message):
                return super().encode(message)

        return spec, random.sample([manager, Own], 2), messages
    messages = []
    for party, branch, _ in conversation("line", compiled("game"), random, 16):
        payload = {p.name: {"num": 23, "info": "odd"}[p.name] for p in branch.params}
        messages += said(party, _written(pair[party == S], branch.label, **payload))
    return random.choice(GAMES), pair, messages


def unspecified(random):
    return NO_SPEC, *random.choice([smtp, pop3, imap, http, line, jsonl, jsonrpc])(random)[1:]


def channels(random):
    """One party, or both, is to run in process."""
    return random.choice([line, jsonl, smtp, pop3, http])(random)


KINDS = [
    *(smtp, lmtp, pop3, imap, http, line, jsonl, anytime, numbered, jsonrpc),
    *(translated, unspecified, channels, jsonrpc, http, jsonrpc),
]
