from pstwisted.analysis.plot import warned_stretches
from pstwisted.analysis.series import read_series
from pstwisted.language.loader import BUNDLED
from tests.support.base import Case, program, pstmonitor
from tests.support.processes import succeed
from tests.support.rig import simulated_trace

ORIGINAL = "pmin,pmax,pe\n-0.48,1.48,1\n0.01,0.99,1\n0.06,0.94,0.8\n"


class Graphs(Case):
    def test_graphviz_draws_every_spec(self):
        odd = self.file("odd.pst", r'S = !node(s: Str)[s != "\"<&\\"].end')
        for path in [*BUNDLED.glob("*.pst"), odd]:
            picture = succeed(program("dot"), "-Tsvg", input=pstmonitor("graph", path).out)
        assert r"[s != &quot;\&quot;&lt;&amp;\\&quot;]" in picture

    def test_mermaid(self):
        pstmonitor("graph", "game", "-o", self.directory / "game.mmd")
        lines = (self.directory / "game.mmd").read_text().splitlines()
        assert lines[0] == "flowchart TD" and '  s0 ==>|"!Quit()[0.05]"| s3' in lines


class Plots(Case):
    def test_each_format_from_our_own_log(self):
        pstmonitor(
            "replay", "game", self.trace(simulated_trace("game", 5)), "--csv", self.directory
        )
        for name, start in (("a.png", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.pdf", b"%PDF")):
            result = pstmonitor("plot", self.directory / "Help.csv", "-o", self.directory / name)
            assert "of 5; --pool picks another" in result.err
            assert (self.directory / name).read_bytes().startswith(start)

    def test_the_originals_columns_however_they_are_saved(self):
        european = ORIGINAL.replace(",", ";").replace(".", ",").replace("\n", "\r\n")
        for form in (
            ORIGINAL,
            ORIGINAL.partition("\n")[2],
            ORIGINAL.replace(",", "\t").encode("utf-16"),
            ORIGINAL.upper().replace("0.8", "80%").replace("\n", ",,\n"),
            f"sep=;\r\nRésumé;;\r\n;;\r\n{european}".encode("cp1252"),
            "\n".join(",".join(f'"{c}"' for c in line.split(";")) for line in european.split()),
        ):
            (series,) = read_series(str(self.file("a.csv", form)), print)
            assert (series.low, series.estimate) == ([-0.48, 0.01, 0.06], [1, 1, 0.8])
            assert warned_stretches(series) == [(2, 2)]

    def test_a_cut_row_is_mentioned(self):
        result = pstmonitor(
            "plot", self.file("a.csv", ORIGINAL + "0.1,0"), "-o", self.directory / "a.svg"
        )
        assert result.status == 0 and "a.csv:5: this row is cut off" in result.err

    def test_a_row_with_an_empty_cell_is_mentioned_and_left_out(self):
        path, notes = self.file("a.csv", f"{ORIGINAL}0.1,,0.5\n0.1,0.9,0.4\n"), []
        (series,) = read_series(str(path), notes.append)
        assert series.estimate == [1, 1, 0.8, 0.4]
        assert notes == [f"{path}:5: this row has no pmax, and is left out"]

    def test_errors_name_their_cause(self):
        for text, output, words in (
            ("a,b\n", "a.png", "no line names the columns"),
            (ORIGINAL + "0,1,x\n", "a.png", 'a.csv:5: "x" is not a number'),
            (ORIGINAL.replace(".", ","), "a.png", "decimal commas"),
            (ORIGINAL, "a.gif", ".png, .svg or .pdf"),
        ):
            assert words in self.refused(
                "plot", self.file("a.csv", text), "-o", self.directory / output
            )
