"""Connection managers that use what docs/add-a-protocol.md names at commit ab88e75."""

from pstwisted import ConnectionManager, CountedBody, FramingError


class Tagged(ConnectionManager):
    """Lines of ``TAG WORD PAYLOAD``. Only the client calls, and the tag ``*`` is no id."""

    MAX_LENGTH = 200
    idle_timeouts = {"client": 30, "server": 30}  # noqa: RUF012
    usual_ports = (7400,)
    tag = b"*"

    def lineReceived(self, line):
        if b" " not in line:
            raise FramingError("a line has a tag and a word")
        self.tag, word, *rest = line.split(b" ", 2)
        label, text = word.decode().capitalize(), b"".join(rest)
        tag = None if self.tag == b"*" else self.tag
        if label == "Put":
            body = CountedBody(int(text))
            self.deliver(label, {"data": body}, body=body, id=tag)
        elif label == "Login":
            self.deliver(label, text, secret=True, id=tag)
        elif label == "Busy":
            self.deliver(("Busy", "No"), id=tag)
        else:
            self.deliver((label, "Other"), text, id=tag).farewell = label == "Bye"

    def refusal(self, message, reason):
        if message.label == "Put":
            return None
        return b"%s NO %s\n" % (self.tag, reason.encode())

    def farewell(self, ending):
        return f"* BYE {ending.reason} {ending.limit}\n".encode()

    def has_farewell(self):
        return self.party == "server" and self.peek(5) == b"* BYE"

    @classmethod
    def sender_of(cls, label):
        return "server" if label in ("Ok", "No", "Busy", "Tick") else "client"


class BothCall(ConnectionManager):
    """Each party numbers its own calls. ``>1 Add 2 3`` is a call, and ``<1 Sum 5`` its answer."""

    def __init__(self):
        self.told = []

    def lineReceived(self, line):
        head, label, *values = line.split()
        self.deliver(label.decode(), values, id=int(head[1:]), answers=head[:1] == b"<")

    def send(self, message):
        self.told.append((message.label, message.raw))
        super().send(message)


class Upload(ConnectionManager):
    """Takes turns. ``holds_body`` lets a file that was sent early wait."""

    def lineReceived(self, line):
        word, _, size = line.partition(b" ")
        self.deliver(word.decode().capitalize(), body=CountedBody(int(size)) if size else None)

    def holds_body(self):
        return self.peek(5) == b"FILE "

    def refusal(self, message, reason):
        return f"REFUSED {message.label} {reason}\n".encode()
