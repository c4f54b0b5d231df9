import io
import math

import pytest

from benchmarks.known_misses import KnownMiss
from benchmarks.targets import Figure, chosen, conclude, gathered, table

KNOWN = [KnownMiss("kernels", "A kernel", "The machine is busy.", unit=" times", least=7)]


def measured(ratio, *others, name="A kernel", known=KNOWN):
    def kernels():
        yield Figure("A detail", "3 s")
        yield Figure(name, f"{ratio} times", "at least 10", ratio >= 10, number=ratio).against("a peer", "CPU time")
        yield from others

    return gathered([kernels], log := io.StringIO(), known), log.getvalue()


def test_ratios_make_one_table_and_a_miss_fails():
    figures, log = measured(8, known=[])
    assert "A detail: 3 s\n" in log
    heading, _, _, _, *rows = table(figures).splitlines()
    assert "cores of" in heading
    assert rows == ["| A kernel | 8 times | a peer | CPU time | at least 10: MISSED |"]
    with pytest.raises(SystemExit, match="Failed:\n- A kernel: 8 times"):
        conclude(figures)


@pytest.mark.parametrize("ratio", [7, 9.9])
def test_a_known_miss_is_printed_as_a_miss_and_passes(ratio, capsys):
    figures, log = measured(ratio)
    conclude(figures)
    printed = capsys.readouterr().out
    for text in (log, table(figures), printed):
        assert "at least 10: MISSED, a known miss within its bound of at least 7 times" in text
    assert "The machine is busy." in printed


@pytest.mark.parametrize("ratio", [6.9, math.nan])
def test_a_known_miss_fails_beyond_its_bound(ratio):
    with pytest.raises(SystemExit, match=r"A kernel: .* BEYOND its bound of at least 7 times"):
        conclude(measured(ratio)[0])


def test_an_upper_bound_holds_too():
    with pytest.raises(SystemExit, match="BEYOND its bound of at least 7 times and at most 8 times"):
        conclude(measured(9, known=[KNOWN[0]._replace(most=8)])[0])


def test_a_known_miss_hides_no_other():
    with pytest.raises(SystemExit, match="Another") as stop:
        conclude(measured(8, Figure("Another", "8 times", "at least 10", met=False, number=8))[0])
    assert "A kernel" not in str(stop.value)
    with pytest.raises(SystemExit, match="A kernel"):
        conclude(measured(8, known=[KNOWN[0]._replace(study="another_study")])[0])


def test_a_known_miss_that_is_met_is_said(capsys):
    conclude(measured(12)[0])
    printed = capsys.readouterr().out
    assert "remove these from benchmarks/known_misses.py:\n- A kernel: 12 times" in printed
    assert "MISSED" not in printed


def test_a_known_miss_that_its_study_does_not_yield_fails():
    with pytest.raises(SystemExit, match="A kernel: kernels did not yield it"):
        conclude(measured(12, name="Renamed")[0])


def test_studies_are_chosen_by_name():
    assert chosen([min, max], []) == [min, max]
    assert chosen([min, max], ["max"]) == [max]
    with pytest.raises(SystemExit, match=r"no study mux\. Choose among min, max"):
        chosen([min, max], ["mux"])
