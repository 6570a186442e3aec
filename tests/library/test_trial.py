"""The test helpers, in a user's tests that trial runs."""

import sys

from tests.support.base import Case
from tests.support.processes import run

TESTS = """
from twisted.trial.unittest import SynchronousTestCase, TestCase
from pstwisted.testing import assert_conforms

class Tests(TestCase):
    def test_a_relative_path(self):
        assert_conforms("specs/own.pst", client=[b"WAVE\\n"], server=[], complete=True)

    def test_a_file_comes_before_the_bundled_spec(self):
        assert_conforms("game.pst", client=[b"WAVE\\n"], server=[], complete=True)

    def test_a_violation(self):
        assert_conforms("specs/own.pst", client=[b"JUMP\\n"], server=[])

class Synchronous(SynchronousTestCase):
    test_a_violation = Tests.test_a_violation
"""


class UnderTrial(Case):
    def test_failures_and_relative_paths(self):
        (self.directory / "specs").mkdir()
        self.file("test_own.py", TESTS)
        for name in ("specs/own.pst", "game.pst"):
            self.file(name, "S = !Wave()")
        for flags in ((), ("--jobs", "1"), ("--temp-directory", "some/where")):
            output = run(
                sys.executable, "-m", "twisted.trial", *flags, "test_own", cwd=self.directory
            ).stdout
            assert "FAILED (failures=2, successes=2)" in output, output
