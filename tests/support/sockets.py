"""Both ends of a conversation as blocking sockets, for tests that need exact control."""

import socket
import socketserver
import struct
import threading

from tests.support.processes import HOST


class End:
    def __init__(self, connection):
        self.socket = connection
        connection.settimeout(30)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, data):
        self.socket.sendall(data)

    def read(self, size):
        data = bytearray()
        while len(data) < size and (chunk := self.socket.recv(min(size - len(data), 1 << 20))):
            data += chunk
        return bytes(data)

    def expect(self, data):
        got = self.read(len(data))
        assert got == data, got[:200]

    def line(self):
        data = b""
        while not data.endswith(b"\n") and (byte := self.socket.recv(1)):
            data += byte
        return data

    def rest(self):
        return self.read(1 << 40)

    def half_close(self):
        self.socket.shutdown(socket.SHUT_WR)

    def reset(self):
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close()

    def close(self):
        self.socket.close()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()


def connect(port):
    return End(socket.create_connection((HOST, port), 30))


def exchange(client, server, script):
    """Lines that start with ``C: `` or ``S: ``. Each must arrive as it was sent."""
    for line in script.strip().splitlines():
        party, text = line.strip().split(": ", 1)
        sender, receiver = (client, server) if party == "C" else (server, client)
        sender.send(text.encode() + b"\r\n")
        receiver.expect(text.encode() + b"\r\n")


class Listener:
    def __init__(self):
        self.socket = socket.create_server((HOST, 0), backlog=512)
        self.socket.settimeout(30)
        self.port = self.socket.getsockname()[1]

    def accept(self):
        return End(self.socket.accept()[0])

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.socket.close()


class ThreadedServer(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 512

    def __init__(self, handler):
        super().__init__((HOST, 0), handler)
        self.port = self.server_address[1]
        #: What the handlers have kept.
        self.received = []
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def handle_error(self, request, address):
        """Tests cut connections on purpose."""

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()


class KeepingSMTP(socketserver.StreamRequestHandler):
    """Keeps each mail, and refuses recipients that start with ``unknown``."""

    def handle(self):
        self.wfile.write(b"220 ready\r\n")
        for line in self.rfile:
            reply = b"550 no such user" if b"<unknown" in line else b"250 ok"
            if line.upper().startswith(b"QUIT"):
                self.wfile.write(b"221 bye\r\n")
                return
            if line.upper().startswith(b"DATA"):
                self.wfile.write(b"354 go on\r\n")
                body = b""
                while (line := self.rfile.readline()) != b".\r\n":
                    if not line:
                        return
                    body += line
                self.server.received.append(body)
            self.wfile.write(reply + b"\r\n")
