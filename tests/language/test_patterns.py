"""``matches`` means what Python's ``re.fullmatch`` means, and cannot be made slow."""

import re
import sys
import warnings
from collections import defaultdict
from random import Random

from pstwisted.language.patterns import Pattern
from tests.support.base import Case, pstmonitor
from tests.support.rig import Rig

ATOMS = (
    r"a b k é . \d \w \W \s [^a] [a-c] [\d_] [^\w] [[:alpha:]] \n \b \B ^ $ \A \Z \1 (?=a) (?<!b)"
)
ATOMS = [*ATOMS.split(), "(?i:k)", "(?s:.)", r"(?a:\w)", "(?(1)a|b)", "(?!a)", " "]
REPEATS = ["", "", "", "*", "+", "?", "{2}", "{,2}", "*?", "{1,}"]
REPEATS += ["*+"] * (sys.version_info >= (3, 11, 5))
LETTERS = "aabbkK\u212aéÉ1٣_ \n\x1c\udcff]"


def generated(random, depth=2):
    def item():
        if depth and random.random() < 0.25:
            return f"({generated(random, depth - 1)}|{generated(random, depth - 1)})"
        return random.choice(ATOMS)

    return "".join(item() + random.choice(REPEATS) for _ in range(random.randint(1, 3)))


class Meaning(Case):
    def test_generated_patterns_agree_with_python(self):
        random, matched, engines = Random(0), 0, set()
        self.enter(warnings.catch_warnings())
        warnings.simplefilter("ignore")
        for _ in range(700):
            source = random.choice(["", "", "", "(?i)", "(?m)", "(?x)"]) + generated(random, 1)
            texts = ["".join(random.choices(LETTERS, k=random.randrange(4))) for _ in range(60)]
            if random.random() < 0.3:
                source, texts = source.encode(), [t.encode(errors="surrogateescape") for t in texts]
            try:
                python = re.compile(source)
            except re.error:
                continue
            ours = Pattern(source, trusted=True)
            engines.add(ours.obstacle is None)
            for text in texts:
                assert ours.fullmatch(text) == bool(python.fullmatch(text)), (source, text)
                matched += bool(python.fullmatch(text))
        assert matched > 1000 and engines == {True, False}

    def test_a_backreference_ignores_case_as_python_does(self):
        groups = defaultdict(set)
        for letter in map(chr, range(0x20000)):
            for form in {letter.lower()[0], letter.upper(), letter.casefold()} - {letter}:
                groups[form] |= {letter, form[0]}
        groups["I"] |= set("İı")
        pairs = {a + b for group in groups.values() for a in group for b in group}
        for source in (r"(?i)(.)\1", r"(?ai)(.)\1", r"(.)(?i:\1)", r"([^I])(?i:\1)(?<=[A-Zİ])"):
            ours, python = Pattern(source, trusted=True), re.compile(source)
            assert [p for p in pairs if ours.fullmatch(p) != bool(python.fullmatch(p))] == []
        source = r"(?ims)^(\w+)$.^\1\b(?-m:$)\n"
        for text in ("sİ\nSi\n", "sİ\n\u017fi\n", "a\nA", "a A\n"):
            assert Pattern(source, trusted=True).fullmatch(text) == bool(re.fullmatch(source, text))

    def test_common_patterns_need_no_backtracking(self):
        for source in (r"^[\w.+-]{1,64}@\w+(\.\w+)+$", ".{0,5000}", "(?i)^(a$|b$)", "(a+)+b"):
            assert Pattern(source, trusted=True).obstacle is None
        long = Pattern("a{1500,2500}", trusted=True)
        assert [long.fullmatch("a" * n) for n in (1499, 1500, 2500, 2501)] == [0, 1, 1, 0]


class Bounds(Case):
    def detail(self, condition, text):
        rig = Rig(f"S = !A(s: String)[{condition}]")
        rig.open().talk(f"C: A {text}")
        return rig.one("violation")["detail"]

    def test_text_that_would_take_years_to_backtrack_over_is_judged(self):
        assert "is false" in self.detail('matches(s, ".*@.*[.].*[.]com")', "a@." * 20_000)
        assert "is false" in self.detail('matches(s, "(a|aa)+")', "a" * 60_000 + "!")

    def test_backtracking_is_stopped_and_mentioned(self):
        condition = r'matches(s, "(?=a)(a|aa)+\1")'
        assert "raised TimeoutError" in self.detail(condition, "a" * 500 + "!")
        checked = pstmonitor("check", self.file("s.pst", f"S = !A(s: String)[{condition}]"))
        assert "s.pst:1:30: this pattern needs backtracking (it has a lookaround" in checked.out

    def test_a_pattern_from_the_wire_is_bounded_too(self):
        assert "is false" in self.detail('matches("b", s)', "a+")
        for text in ("a" * 1001, "((a{999}){999}){999}"):
            assert "raised ValueError" in self.detail('matches("b", s)', text)
