"""``--config``: the monitor's flags in a TOML file."""

import re
import sys
from argparse import Action, ArgumentParser, ArgumentTypeError
from typing import Any

from pstwisted.errors import InputError, did_you_mean, one_of, printable
from pstwisted.report import webtoken
from pstwisted.textfiles import read_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

#: A string or a comment, else a space that is not ASCII, as text copied from a page has.
_ODD_SPACE = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*)|[^\S\t\n ]|[\u200b\x1a]""")
_PLACE = re.compile(r"(.*) \(at (?:line (\d+), column (\d+)|end of document)\)")


def read_config(path: str, parser: ArgumentParser) -> dict[str, Any]:
    """The values by their flags' names in a `Namespace`. No message quotes a password."""
    text = _ODD_SPACE.sub(lambda found: found[1] or " ", read_text(path)[0])
    actions = {
        action.option_strings[-1][2:]: action
        for action in parser._actions
        if action.dest not in ("help", "config")
    }
    # It is no flag, since anyone on the machine can read a command line.
    actions[webtoken.KEY] = Action([], "web_token", type=webtoken.Token)
    values: dict[str, Any] = {}
    for key, value in _parse(text, path).items():
        name = key.lower().replace("_", "-").lstrip("-")
        try:
            if isinstance(value, dict):
                raise ValueError("the file has no tables; write each key at the top level")
            if name not in actions:
                raise ValueError(f"unknown key{did_you_mean(name, actions)}")
            if actions[name].dest in values:
                raise ValueError("it is given twice")
            values[actions[name].dest] = _convert(actions[name], value)
        except (ValueError, ArgumentTypeError) as error:
            raise InputError(printable(f"{path}:{_line(text, key)}: {key}: {error}")) from None
    return values


def _parse(text: str, path: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        found, lines = _PLACE.fullmatch(str(error)), text.split("\n")
        problem, line = (found[1], int(found[2] or len(lines))) if found else (str(error), 1)
        column = f":{found[3]}" if found and found[3] else ""
        hint = 'a line is a key and its value, with text in plain quotes: spec = "smtp.pst"'
        raise InputError(printable(f"{path}:{line}{column}: {problem.lower()}; {hint}")) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: it is nested too deeply, or a number is too long") from None


def _line(text: str, key: str) -> int:
    found = re.search(rf"""(?m)^[ \t\["']*{re.escape(key)}["' \t]*[=.\]]""", text)
    return text.count("\n", 0, found.start()) + 1 if found else 1


def _convert(action: Action, value: Any) -> Any:
    if action.type is webtoken.Token:
        return webtoken.Token(value)
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise ValueError("write true or false, with no quotes")
        return value
    if isinstance(action.default, list):
        return [_single(action, each) for each in (value if isinstance(value, list) else [value])]
    return _single(action, value)


def _single(action: Action, value: Any) -> Any:
    if type(value) not in (str, int, float) or not str(value).strip() or "\0" in str(value):
        raise ValueError("give one number, or one text in quotes")
    text = str(value).strip()
    if action.choices and text not in action.choices:
        raise ValueError(f"it is {one_of(action.choices)}, not {text}")
    return action.type(text) if callable(action.type) else text
