"""Testing protocols against a spec. Run it with pytest or trial."""

from unittest import TestCase

from wrap_factories import GameServer, Player

from pstwisted.testing import assert_conforms, simulate


class GameTests(TestCase):
    def test_both_protocols(self):
        assert_conforms("game.pst", client=Player, server=GameServer, complete=True, strict=True)

    def test_the_server_against_a_script(self):
        transcript = assert_conforms("game.pst", client=[b"GUESS 42\r\n"], server=GameServer)
        assert transcript.labels == ["Guess", "Correct"]

    def test_the_server_against_a_simulated_client(self):
        coverage = simulate("game.pst", server=GameServer, conversations=100, seed=1)
        assert not coverage.unreached, coverage
