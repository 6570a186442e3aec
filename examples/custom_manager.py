"""A connection manager for lines such as ``Guess:23``.

With ``encode`` it can face a client while the server speaks another format:

    twistd -n pstmonitor --spec game --port 4000 --client-manager examples/custom_manager.py
"""

from pstwisted import ConnectionManager


class ColonManager(ConnectionManager):
    def lineReceived(self, line):
        label, _, payloads = line.partition(b":")
        self.deliver(label.decode(errors="replace"), payloads.split(b","))

    def encode(self, message):
        text = f"{message.label}:{','.join(map(str, message.payload.values()))}"
        if not text.isprintable():
            raise ValueError("a payload holds a control character")
        return text.encode() + b"\r\n"
