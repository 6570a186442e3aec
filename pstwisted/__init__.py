"""Check client-server conversations against probabilistic session types.

The public API is what this module, `pstwisted.interfaces` and `pstwisted.testing` list in
``__all__``. Importing them installs no reactor.
"""

from pstwisted.conversation.conversation import Conversation
from pstwisted.conversation.settings import Outcome, StartTLS
from pstwisted.errors import InputError
from pstwisted.language.automaton import Spec
from pstwisted.language.loader import load_spec, parse_spec
from pstwisted.language.source import SpecError
from pstwisted.managers.base import ConnectionManager
from pstwisted.managers.bodies import CountedBody, DottedBody
from pstwisted.managers.channels import Channel, ChannelError, InProcess, Received
from pstwisted.managers.http.manager import HTTPManager
from pstwisted.managers.json.lines import JSONLinesManager
from pstwisted.managers.json.rpc import JSONRPCManager
from pstwisted.managers.line import LineManager
from pstwisted.managers.mail.imap.manager import IMAPManager
from pstwisted.managers.mail.lmtp import LMTPManager
from pstwisted.managers.mail.pop3 import POP3Manager
from pstwisted.managers.mail.smtp import SMTPManager
from pstwisted.managers.typed import TypedChannel
from pstwisted.monitor.events import (
    Banned,
    BranchEvent,
    BranchWarning,
    Event,
    Held,
    MonitoringStopped,
    Oversized,
    Retraction,
    SessionEnded,
    SessionStarted,
    Unbanned,
    Verdict,
    Violation,
)
from pstwisted.monitor.limits import Ending, Limits
from pstwisted.monitor.message import Body, ConversationClosed, FramingError, Message
from pstwisted.proxy.factory import MonitorFactory, MonitorOptions, Upstream
from pstwisted.stats.method import FAILS, HOLDS, BranchTest

__all__ = [
    "FAILS",
    "HOLDS",
    "Banned",
    "Body",
    "BranchEvent",
    "BranchTest",
    "BranchWarning",
    "Channel",
    "ChannelError",
    "ConnectionManager",
    "Conversation",
    "ConversationClosed",
    "CountedBody",
    "DottedBody",
    "Ending",
    "Event",
    "FramingError",
    "HTTPManager",
    "Held",
    "IMAPManager",
    "InProcess",
    "InputError",
    "JSONLinesManager",
    "JSONRPCManager",
    "LMTPManager",
    "Limits",
    "LineManager",
    "Message",
    "MonitorFactory",
    "MonitorOptions",
    "MonitoringStopped",
    "Outcome",
    "Oversized",
    "POP3Manager",
    "Received",
    "Retraction",
    "SMTPManager",
    "SessionEnded",
    "SessionStarted",
    "Spec",
    "SpecError",
    "StartTLS",
    "TypedChannel",
    "Unbanned",
    "Upstream",
    "Verdict",
    "Violation",
    "load_spec",
    "parse_spec",
]
