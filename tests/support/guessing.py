"""An SMTP server that checks passwords, with honest clients and one that guesses."""

import smtplib
import socketserver
from base64 import b64decode
from contextlib import suppress

from tests.support.processes import HOST

PASSWORD, GUESS = "correct-horse", "hunter"
_REPLIES = {b"EHLO": b"250-mail\r\n250 AUTH PLAIN", b"DATA": b"354 go on", b"QUIT": b"221 bye"}


class CheckingSMTP(socketserver.StreamRequestHandler):
    """It breaks smtp-abuse.pst by answering ``HELP`` as if it were ``AUTH``."""

    def handle(self):
        self.wfile.write(b"220 ready\r\n")
        for line in self.rfile:
            verb = line[:4].upper()
            reply = _REPLIES.get(verb, b"250 ok")
            if verb == b"AUTH":
                is_right = b64decode(line.split()[2]).endswith(PASSWORD.encode())
                reply = b"235 welcome" if is_right else b"535 wrong password"
            elif verb == b"HELP":
                reply = b"334 "
            self.wfile.write(reply + b"\r\n")
            if verb == b"DATA":
                while self.rfile.readline() not in (b".\r\n", b""):
                    pass
                self.wfile.write(b"250 queued\r\n")
            elif verb == b"QUIT":
                return


def mail_client(port, address):
    client = smtplib.SMTP(HOST, port, "laptop.example", 30, (address, 0))
    client.ehlo()
    return client


def send_mail(port, address, user):
    with mail_client(port, address) as client:
        client.login(user, PASSWORD)
        client.sendmail(f"{user}@example.org", "bob@example.net", "Subject: hello\r\n\r\nHello.")


def guess(port, address, user, connections=10, tries=3):
    """Try wrong passwords, until the monitor closes or refuses a connection."""
    with suppress(OSError):
        for _ in range(connections):
            with mail_client(port, address) as client:
                for number in range(tries):
                    with suppress(smtplib.SMTPAuthenticationError):
                        client.login(user, f"{GUESS}{number}")


def meet_violation(port, address):
    with suppress(OSError), mail_client(port, address) as client:
        client.help()
