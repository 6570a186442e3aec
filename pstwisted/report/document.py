"""One HTML file that holds a report's data, and the page's code to draw it. It asks for nothing.

The report's plain text stands in the body, for a browser that may run no script.
"""

import json
import re
from base64 import b64encode
from hashlib import sha256
from html import escape
from pathlib import Path
from typing import Any

from pstwisted.errors import printable

_STATIC = Path(__file__).parent / "static"
_STYLES = ("page.css", "conversation.css", "picture.css", "report.css")
_IMPORT = re.compile(r'^import (\{[^}]*\}) from "\./([\w.-]+)";', re.MULTILINE)
_EXPORT = re.compile(r"^export ((?:async )?(?:function|const|class) (\w+))", re.MULTILINE)


def document(title: str, lines: list[str], data: dict[str, Any] | None = None) -> str:
    """With no ``data``, it has only the text. It is ASCII, so no encoding can be mistaken."""
    style = "".join(map(_read, _STYLES))
    script = _bundle("report.js") if data else ""
    policy = (
        f"default-src 'none'; script-src {_hash(script)}; style-src {_hash(style)}; "
        "img-src data:; base-uri 'none'; form-action 'none'"
    )
    icon = b64encode(_read("icon.svg").encode()).decode()
    text = "\n".join(map(_text, lines))
    return f"""\
<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{_text(title)}</title>
<link rel="icon" href="data:image/svg+xml;base64,{icon}">
<style>{style}</style>
</head>
<body class="report">
<pre id="plain">{text}</pre>
<script id="data" type="application/json">{embedded(data)}</script>
<script type="module">{script}</script>
</body>
</html>
"""


def embedded(value: object) -> str:
    """JSON with no ``<``, so that nothing in it can end its element or open a comment."""
    return json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")


def _text(line: str) -> str:
    return escape(printable(line)).encode("ascii", "xmlcharrefreplace").decode()


def _read(name: str) -> str:
    escaped = r"\{:x} " if name.endswith(".css") else r"\u{{{:x}}}"
    text = (_STATIC / name).read_text(encoding="utf-8")
    return re.sub(r"[^\0-\x7f]", lambda found: escaped.format(ord(found[0])), text)


def _hash(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"


def _bundle(entry: str) -> str:
    """That module and those it imports, as one script. Each runs in its own function."""
    modules: dict[str, str] = {}

    def add(name: str) -> None:
        source = _read(name)
        for _, imported in _IMPORT.findall(source):
            if imported not in modules:
                add(imported)
        exports = ", ".join(export for _, export in _EXPORT.findall(source))
        source = _IMPORT.sub(
            lambda found: f'const {found[1].replace(" as ", ": ")} = modules["{found[2]}"];', source
        )
        source = _EXPORT.sub(r"\1", source)
        modules[name] = f'modules["{name}"] = (() => {{\n{source}return {{ {exports} }};\n}})();\n'

    add(entry)
    return "const modules = {};\n" + "".join(modules.values())
