"""JSON-RPC over HTTP and WebSocket as bytes, and a monitor in memory to put them through."""

import json

from wsproto.extensions import PerMessageDeflate
from wsproto.frame_protocol import FrameProtocol

from tests.support.base import Case
from tests.support.rig import Rig

CONFIRM = """protocol jsonrpc
over http
allow others
Unconfirmed = !"confirm"().?Result().Confirmed
Confirmed = +{ !"delete"().?Result().Unconfirmed, !"confirm"().?Result().Confirmed }
"""
JSON, STREAM = "Content-Type: application/json", "Content-Type: text/event-stream"


def rpc(id=None, **members):
    return {"jsonrpc": "2.0", **({} if id is None else {"id": id}), **members}


def tool(name, id=1, **arguments):
    return rpc(id, method="tools/call", params={"name": name, "arguments": arguments})


def result(id=1):
    return rpc(id, result={})


def text(value):
    return value if isinstance(value, bytes) else json.dumps(value).encode()


def head(*lines):
    return "\r\n".join([*lines, "", ""]).encode()


def post(value, *headers, line="POST /mcp", kind=JSON):
    body = text(value)
    lines = f"{line} HTTP/1.1", "Host: 127.0.0.1:8080", kind, f"Content-Length: {len(body)}"
    return head(*lines, *headers) + body


def answer(value=b"", *headers, status=200):
    body = text(value)
    return head(f"HTTP/1.1 {status} a", JSON, f"Content-Length: {len(body)}", *headers) + body


def stream(*headers):
    return head("HTTP/1.1 200 OK", STREAM, "Transfer-Encoding: chunked", *headers)


def chunk(data=b""):
    return b"%x\r\n%s\r\n" % (len(data), data)


def event(value, id=None):
    return (b"id: %d\n" % id if id else b"") + b"event: message\r\ndata: %s\r\n\r\n" % text(value)


def body_of(response):
    return json.loads(response.rpartition(b"\r\n\r\n")[2])


class Peer:
    """One end of a WebSocket."""

    def __init__(self, is_client, extension):
        deflate = PerMessageDeflate()
        if extension:
            deflate.finalize(extension)
        self.frames = FrameProtocol(is_client, [deflate])

    def say(self, value, fin=True):
        return bytes(self.frames.send_data(value if type(value) is str else json.dumps(value), fin))

    def hear(self, data):
        self.frames.receive_bytes(data)
        return [each.payload for each in self.frames.received_frames()]


class OverCase(Case):
    def start(self, spec=CONFIRM, **options):
        self.rig = Rig(spec, **options)

    def call(self, value, *headers, reply=None, **options):
        """On a new connection. The result says whether the request reached the server."""
        request = post(value, *headers, **options)
        self.link = link = self.rig.open().client(request)
        has_arrived = bool(link.to_server)
        if has_arrived:
            reply = reply or answer(result(value["id"]) if type(value) is dict else b"")
            link.server(reply)
            assert (link.to_server, link.to_client) == (request, reply)
        link.close("client").close("server")
        return has_arrived

    def socket(self, extension=""):
        upgrade = "Upgrade: websocket", "Connection: Upgrade"
        agreed = [f"Sec-WebSocket-Extensions: {extension}"] if extension else []
        link = self.rig.open().client(head("GET / HTTP/1.1", "Host: a", *upgrade))
        link.server(head("HTTP/1.1 101 a", *upgrade, *agreed))
        for transport in link.transports.values():
            assert transport.value()
            transport.clear()
        return link, Peer(True, extension), Peer(False, extension)

    @property
    def reasons(self):
        return [each["reason"] for each in self.rig.of("violation")]
