"""Grey box: an SMTP client on channels, talking to a real server.

Usage: smtp_client.py HOST:PORT
"""

import sys

from twisted.internet import task

from pstwisted import InProcess, MonitorFactory

STEPS = [
    ("Helo", {"hostname": "client.example.org"}),
    ("MailFrom", {"addr": "sender@example.org"}),
    ("RcptTo", {"addr": "recipient@example.org"}),
    ("Data", {}),
    ("Content", {"txt": "Subject: hello\n\nThis mail was checked on its way.\n"}),
]


async def send_mail(channel):
    reply = await channel.receive()
    for label, payload in STEPS:
        if reply.label in ("M4xx", "M5xx"):
            break
        reply = await reply.next.send(label, **payload).receive()
    print(reply.label, dict(reply.payload))
    await reply.next.send("Quit").receive()


async def main(reactor, server):
    monitor = MonitorFactory("smtp.pst", server)
    print((await monitor.converse(InProcess(send_mail)).outcome()).reason)


if __name__ == "__main__":
    task.react(main, sys.argv[1:])
