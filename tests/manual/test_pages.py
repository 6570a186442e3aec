import re

from pstwisted import parse_spec
from pstwisted.cli.main import parser
from pstwisted.daemon import serveflags
from tests.support.base import ROOT, Case, pstmonitor
from tests.support.manual import block, blocks

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


class Pages(Case):
    def test_links_lead_somewhere(self):
        for page in PAGES:
            prose = re.sub(r"(?s)```.*?```|`[^`]*`", "", page.read_text())
            for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
                target = page.parent / name if name else page
                assert target.exists() and (not anchor or anchor in anchors(target)), (
                    page,
                    name,
                    anchor,
                )

    def test_every_flag_is_explained(self):
        manual = "".join(page.read_text() for page in PAGES)
        commands = parser()._subparsers._group_actions[0].choices
        for each in (serveflags.parser(), commands["replay"], commands["learn"]):
            for action in each._actions:
                assert not action.option_strings or any(
                    flag in manual for flag in action.option_strings
                )

    def test_the_specs_compile(self):
        specs = [*blocks("README.md", ""), *blocks("docs/language.md", "")]
        specs += [*blocks("docs/sessions.md", ""), *blocks("docs/time.md", "")]
        assert len([parse_spec(text) for text in specs]) >= 5

    def test_what_commands_are_said_to_print(self):
        pattern = r"(?s)`pstmonitor ([^`]*)` prints:\n\n```text\n(.*?)```"
        shown = [found for page in PAGES for found in re.findall(pattern, page.read_text())]
        assert shown and all(pstmonitor(*command.split()).out == text for command, text in shown)

    def test_the_configuration_file_and_the_keys_that_need_a_restart(self):
        config = self.file("p.toml", block("docs/commands.md", "toml", "webhook"))
        assert pstmonitor("check", "--config", config).status == 0
        listed = re.search(
            r"(?s)if you change one:(.*?)\. So", (ROOT / "docs/commands.md").read_text()
        )
        assert re.findall("`(.*?)`", listed[1].replace("-", "_")) == serveflags.FIXED.split()
