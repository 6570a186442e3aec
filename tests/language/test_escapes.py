"""What a backslash means in an assertion's string. Stored specs rely on it."""

from pstwisted import parse_spec
from pstwisted.testing import assert_conforms
from tests.support.base import Case


class Escapes(Case):
    def allows(self, assertion, text="x"):
        spec = parse_spec(f"S = !A(x: String)[{assertion}].S")
        assert_conforms(spec, client=[f"A {text}\n".encode()], server=[])

    def test_six_escapes_are_one_character_each(self):
        self.allows(r"""len("\n\r\t\\\"\'") == 6 && matches("\n\r\t", "\x0a\x0d\x09")""")

    def test_any_other_backslash_stays(self):
        self.allows(r'x == "a\u00a0b" && len(x) == 8', r"a\u00a0b")

    def test_a_pattern_reads_its_own_escapes(self):
        self.allows(r'matches(x, "a\u00a0\d\\\\")', "a\u00a01\\")

    def test_a_character_may_be_written_as_itself(self):
        self.allows('x == "a\u00a0b"', "a\u00a0b")
