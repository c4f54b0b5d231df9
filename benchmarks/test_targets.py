import io

import pytest

from benchmarks.targets import Figure, fail_on_a_miss, gathered, table


def study():
    yield Figure("A detail", "3 s")
    yield Figure("A kernel", "8 times", "at least 10", met=False).against("a peer", "CPU time")


def test_ratios_make_one_table_and_a_miss_fails():
    figures = gathered([study], log := io.StringIO())
    assert "A detail: 3 s\n" in log.getvalue()
    heading, _, _, _, *rows = table(figures).splitlines()
    assert "cores of" in heading
    assert rows == ["| A kernel | 8 times | a peer | CPU time | at least 10: MISSED |"]
    with pytest.raises(SystemExit, match="Missed: A kernel"):
        fail_on_a_miss(figures)
