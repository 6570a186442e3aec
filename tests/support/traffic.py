"""Conversations on the wire, generated from each protocol's automaton."""

import json
from itertools import islice

from pstwisted import load_spec
from pstwisted.analysis.chain import walk

#: Bytes that tempt a parser.
_SCRAPS = [b"..\r\n", b".. a\r\n", b"QUIT\r\n", b"\xff\x00\r\n", b"a\nb\r\n", b"\r\n", b"421 x\r\n"]
_SMTP = {
    "Helo": [b"HELO a", b"ehlo b"],
    "MailFrom": [b"MAIL FROM:<a@b> SIZE=1", b"mail from:<>"],
    "RcptTo": [b"RCPT TO:<c@d>", b"Rcpt To: e@f"],
    "Query": [b"NOOP", b"VRFY a", b"help", b"EXPN list"],
    "Other": [b"XYZZY", b"", b"\xff\xfe"],
    "Auth": [b"AUTH PLAIN", b"auth login YQ=="],
    "AuthData": [b"QUIT", b"*", b""],
}
_CODES = {"M2xx": [250, 252, 214], "M4xx": [450, 451], "M5xx": [500, 550]}


def _text(random):
    return b"".join(random.choices(_SCRAPS, k=random.randrange(5)))


def _smtp(label, previous, random):
    if label == "Content":
        return _text(random) + b".\r\n"
    if label.startswith("Bdat"):
        chunk = _text(random) + b"\n.\n"
        return b"BDAT %d%s\r\n%s" % (len(chunk), b" LAST" * (label == "BdatLast"), chunk)
    if label[1].isdigit():
        code = random.choice(_CODES[label]) if label in _CODES else int(label[1:])
        lines = [b"%d-more" % code] * random.randrange(3)
        if code == 250 and previous.upper().startswith((b"HELO", b"EHLO")):
            lines += [b"250-server", b"250-CHUNKING"]
        return b"\r\n".join([*lines, b"%d%s\r\n" % (code, random.choice([b"", b" ok"]))])
    return random.choice(_SMTP.get(label, [label.upper().encode()])) + random.choice(
        [b"\r\n", b"\n"]
    )


def _pop3(label, previous, random):
    if label == "Ok":
        long = previous.upper().split()[:1] in ([b"RETR"], [b"TOP"], [b"CAPA"])
        long |= previous.upper() in (b"LIST\r\n", b"UIDL\r\n", b"LANG\r\n")
        return b"+OK fine\r\n" + (_text(random) + b".\r\n" if long else b"")
    fixed = {
        "Err": b"-ERR no",
        "Challenge": b"+ ",
        "AuthData": b"YQ==",
        "Other": b"XYZZY",
        "Auth": b"AUTH PLAIN",
    }
    return fixed.get(label, label.encode() + random.choice([b"", b" 1"])) + b"\r\n"


def _http(label, previous, random):
    content = _text(random)
    framed = random.choice(
        [
            b"Content-Length: %d\r\n\r\n%s" % (len(content), content),
            b"Transfer-Encoding: chunked\r\n\r\n%x;a=b\r\n%s!\r\n0\r\nT: 1\r\n\r\n"
            % (len(content) + 1, content),
        ]
    )
    if not label[1].isdigit():
        method = b"PURGE" if label == "Other" else label.upper().encode()
        return b"%s /a?b=c HTTP/1.1\r\nHost: x\r\n%s" % (method, random.choice([framed, b"\r\n"]))
    status = random.choice(
        {"M1xx": [100, 103], "M2xx": [200, 204], "M3xx": [302, 304]}.get(
            label, [int(label[1]) * 100]
        )
    )
    empty = status < 200 or status in (204, 304) or previous.startswith(b"HEAD")
    return b"HTTP/1.1 %d Words\r\n%s" % (status, b"Content-Length: 9\r\n\r\n" if empty else framed)


def _line(label, previous, random):
    rest = {"Guess": b"  23", "Hint": b" it is \xff odd"}.get(label, b"")
    return (
        random.choice([str.upper, str.lower, str])(label).encode()
        + rest
        + random.choice([b"\n", b"\r\n"])
    )


def _jsonl(label, previous, random):
    return json.dumps({"type": label.lower(), "num": 23, "info": "é\n"}).encode() + b"\n"


#: Protocol -> its spec, how it writes a label, and the labels that would leave the protocol.
PROTOCOLS = {
    "smtp": ("smtp", _smtp, {"StartTls"}),
    "pop3": ("pop3", _pop3, {"Stls"}),
    "http": ("http", _http, {"Connect"}),
    "line": ("game", _line, set()),
    "jsonl": ("game", _jsonl, set()),
}


def conversation(protocol, spec, random, most=40):
    """Triples of party, branch and bytes."""
    _, write, avoided = PROTOCOLS[protocol]
    weights = [
        [
            0
            if b.label in avoided
            else 0.2
            if b.label == "Quit" or b.label[:2] in ("M4", "M5")
            else 1
            for b in state.branches
        ]
        + [0] * bool(state.leaving)
        for state in spec.states
    ]
    messages, asked = [], b""
    for branch in islice(walk(spec, random, weights), most):
        party = branch.state.sender(spec.directives.role)
        messages.append((party, branch, write(branch.label, asked, random)))
        asked = messages[-1][2] if party == "client" else asked
    return messages


def spec_of(protocol):
    return load_spec(PROTOCOLS[protocol][0])
