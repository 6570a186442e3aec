"""The address in MAIL FROM and RCPT TO, as the mailbox that a server will use.

RFC 5321 (4.1.2) has several spellings of one mailbox, and they all give the same payload here.
Servers also accept much that it does not allow, each in its own way. That is `Ambiguous`.
"""

import re

from pstwisted.monitor.message import Ambiguous

#: Servers cut a longer command short, or refuse it. Postfix cuts at 2048 bytes.
LONGEST_COMMAND = 2000

_ATOM = rb"[\w!#$%&'*+/=?^`{|}~\x80-\xff-]+"
_DOMAIN = rb"[\w\x80-\xff-]+(?:\.[\w\x80-\xff-]+)*"
_DOT_STRING = re.compile(_ATOM + rb"(?:\.+" + _ATOM + rb")*\.*")
_MAILBOX = re.compile(
    rb"(?:@%s(?:,@%s)*:)?" % (_DOMAIN, _DOMAIN)  # A source route, which servers ignore.
    + rb'(?:(%s)|"((?:[ !#-\[\]-~\x80-\xff]|\\[ -~])*)")' % _DOT_STRING.pattern
    + rb"@(?:(%s)\.?|(\[[\w:.]+\]))" % _DOMAIN
)
_PATH = re.compile(rb'([^:]*):\s*(?:<((?:"(?:[^"\\]|\\.)*"|[^">])*)>|(\S*))(\s*)(.*)', re.DOTALL)
#: A command whose mailbox is already in the one spelling.
_USUAL = re.compile(
    rb"(?:MAIL FROM|RCPT TO):<([\w+=-]+(?:\.[\w+=-]+)*@[a-z0-9-]+(?:\.[a-z0-9-]+)*)>(?: ([\w=]+))?"
)
_OPENING = re.compile(rb"\s*(?:MAIL\s+FROM|(RCPT)\s+TO)", re.IGNORECASE)
#: With these, a server may take a recipient's local part for an address, and deliver there.
_ROUTING = re.compile(rb"[%!@]")


def address_and_parameters(line: bytes) -> tuple[object, ...]:
    """The payloads of a MAIL or RCPT command."""
    if (usual := _USUAL.fullmatch(line)) and len(line) <= LONGEST_COMMAND:
        return usual[1], usual[2] or b""
    path = _PATH.match(line.rstrip())
    if path is None:
        return (Ambiguous("the command has no FROM: or TO:", b""),)
    written, parameters = path[2] or path[3] or b"", path[5]
    opening = _OPENING.fullmatch(path[1])
    if not opening or (parameters and not path[4]) or len(line) > LONGEST_COMMAND:
        why = "servers differ in how they read a command of this form or length"
        return Ambiguous(why, written), Ambiguous(why, parameters)
    return _mailbox(written, is_recipient=bool(opening[1])), unescaped(parameters)


def unescaped(text: bytes) -> object:
    """An argument that means the same to every server. Postfix drops a backslash."""
    return Ambiguous("some servers drop a backslash", text) if b"\\" in text else text


def _mailbox(written: bytes, is_recipient: bool) -> object:
    match = _MAILBOX.fullmatch(written)
    if match is None:
        if not written or (is_recipient and written.lower() == b"postmaster"):
            return written
        return Ambiguous("it is not local-part@domain, and servers mend that differently", written)
    local = match[1]
    if local is None:
        local = re.sub(rb"\\(.)", rb"\1", match[2])
        if not _DOT_STRING.fullmatch(local):
            local = b'"%s"' % re.sub(rb'["\\]', rb"\\\g<0>", local)
    mailbox = b"%s@%s" % (local, (match[3] or match[4]).lower())
    if is_recipient and _ROUTING.search(local):
        return Ambiguous("a server may take %, ! or @ in its local part for a route", mailbox)
    return mailbox
