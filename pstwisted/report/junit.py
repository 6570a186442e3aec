"""JUnit XML, as GitLab and Jenkins read it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from pstwisted.errors import printable


@dataclass(frozen=True)
class Case:
    """One test. Readers merge the cases of a suite that have the same name."""

    name: str
    outcome: Literal["passed", "failure", "error"] = "passed"
    kind: str = ""
    message: str = ""
    details: Sequence[str] = ()
    #: As ``file:line:column``.
    place: str = ""


def _text(*lines: str) -> str:
    """XML cannot hold most control characters, and readers take ``[[ATTACHMENT|`` as a command."""
    return "\n".join(map(printable, lines)).replace("[[ATTACHMENT|", "[[ATTACHMENT\\x7c")


def junit_xml(name: str, cases: Sequence[Case], output: Iterable[str] = ()) -> str:
    counts = {
        "tests": str(len(cases)),
        "failures": str(sum(case.outcome == "failure" for case in cases)),
        "errors": str(sum(case.outcome == "error" for case in cases)),
    }
    root = Element("testsuites", counts)
    suite = SubElement(root, "testsuite", counts, name=_text(name), skipped="0", time="0")
    for case in cases:
        test = SubElement(suite, "testcase", classname=_text(name), name=_text(case.name), time="0")
        if case.place.count(":") >= 2:
            file, line, _ = case.place.rsplit(":", 2)
            test.attrib |= {"file": _text(file), "line": _text(line)}
        # GitLab shows an element's text and not its message, so the text has both.
        text = _text(*filter(None, [case.message, *case.details]))
        if case.outcome != "passed":
            problem = {"type": _text(case.kind), "message": _text(case.message)}
            SubElement(test, case.outcome, problem).text = text
        elif text:
            SubElement(test, "system-out").text = text
    SubElement(suite, "system-out").text = _text(*output)
    indent(root)
    body = tostring(root, "us-ascii").decode()
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{body}\n'
