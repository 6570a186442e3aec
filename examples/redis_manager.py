"""A connection manager for Redis, whose values are prefixed with their lengths.

A command's label is its name in capitals. A reply's is Status, Error, Null or Value.

    twistd -n pstmonitor --spec examples/redis.pst --protocol examples/redis_manager.py \
        --port 6380 --upstream 6379 --on-violation refuse
"""

import re

from pstwisted import Body, ConnectionManager, FramingError

NAME = rb"([\w.-]+)"
NUMBER = rb"(?:0|[1-9]\d{0,9})"
COMMAND = re.compile(rb"\*([1-9]\d{0,8})\r\n\$([1-9]\d?)\r\n%b\r\n" % NAME)
# Redis unquotes the words of an inline command, so only a bare name is sure to be what it seems.
INLINE = re.compile(rb" *%b(?: [^\0\r]*)?" % NAME)
ARGUMENT = re.compile(rb"\$%b\r\n" % NUMBER)
REPLY = re.compile(rb"(?:[$=!*~%%]%b|[$*]-1|[-+:,#(_].*)\r\n" % NUMBER)


class Values(Body):
    """So many values. Each starts with a line that must match ``header``."""

    def __init__(self, header, values=0):
        self.header, self.values, self.bytes_left = header, values, 0

    def start_value(self, line):
        if not self.header.fullmatch(line):
            raise FramingError("a value has a bad type or length")
        if line[0] in b"$=!" and line[1:3] != b"-1":
            self.bytes_left = int(line[1:]) + 2
        elif line[0] in b"*~%" and line[1:3] != b"-1":
            self.values += int(line[1:]) * (2 if line[:1] == b"%" else 1)

    def scan(self, data):
        at = 0
        while at < len(data) and (self.bytes_left or self.values):
            if self.bytes_left:
                count = min(self.bytes_left, len(data) - at)
                at, self.bytes_left = at + count, self.bytes_left - count
            elif end := data.find(b"\n", at, at + RedisManager.MAX_LENGTH) + 1:
                self.start_value(data[at:end])
                at, self.values = end, self.values - 1
            elif len(data) - at >= RedisManager.MAX_LENGTH:
                raise FramingError("a value's first line is too long")
            else:
                break
        self.length += at
        self.finished = not (self.bytes_left or self.values)
        return at


class RedisManager(ConnectionManager):
    usual_ports = (6379,)
    command = None
    in_transaction = False
    lines = ()

    def lineReceived(self, line):
        if self.party == "server":
            self.read_reply(line)
        elif self.lines or line.startswith(b"*"):
            self.lines += (line,)
            if len(self.lines) == 3:
                self.read_command()
        elif inline := INLINE.fullmatch(line):
            self.deliver_command(inline[1], 0)
        elif line:  # Redis does not answer an empty line, so it goes with the next command.
            raise FramingError("an inline command has a quoted name or a control character")

    def read_command(self):
        head, self.lines = COMMAND.fullmatch(self.lines_so_far().lstrip(b"\r\n")), ()
        if not head or int(head[2]) != len(head[3]):
            raise FramingError("a command has a bad count, length or name")
        self.deliver_command(head[3], int(head[1]) - 1)

    def deliver_command(self, name, arguments):
        self.command = name.decode().upper()
        body = Values(ARGUMENT, arguments) if arguments else None
        self.deliver(self.command, body=body, secret=True)  # Any line may hold a password.

    def read_reply(self, line):
        body = Values(REPLY)
        body.start_value(self.lines_so_far())
        label = {b"+": "Status", b"-": "Error", b"!": "Error"}.get(line[:1], "Value")
        label = "Null" if line in (b"$-1", b"*-1", b"_") else label
        self.deliver(label, body=body if body.bytes_left or body.values else None, secret=True)

    def send(self, message):
        if self.command == "EXEC":
            self.in_transaction = False
        elif self.command in ("MULTI", "DISCARD", "RESET") and message.label == "Status":
            self.in_transaction = self.command == "MULTI"
        super().send(message)

    def refusal(self, message, reason):
        if self.in_transaction:
            return None  # EXEC would run the rest. Closing makes Redis discard it all.
        return f"-ERR {message.advice or 'the monitor refused this command'}\r\n".encode()

    def farewell(self, ending):
        return b"-ERR the monitor closed this connection\r\n" if self.party == "client" else None

    def holds_body(self):
        return True  # A pipeline may hold large values.
