"""Each test fails if a part of typer that `dtc.cli.commands` relies on stops working."""

from typing import Annotated

import pytest
from typer import Argument, Option
from typer.testing import CliRunner

from dtc.cli.commands import Summary, call_line, command, declared_in, group


@pytest.fixture
def app():
    root, inner, unnamed = group("Root."), group("Inner."), group("")

    @command(unnamed, computes=False)
    @command(inner)
    def scale(
        files: Annotated[list[str], Argument()],
        factor: Annotated[float, Option("--by", "--times", metavar="X", help="The factor.")] = 1.0,
        tags: Annotated[list[str] | None, Option()] = None,
    ):
        """Scale files.

        Example: dtc grids scale a.nc
        """
        return Summary(f"{files} {factor} {tags}", {})

    root.add_typer(inner, name="grids")
    root.add_typer(unnamed)
    return root


def test_commands_are_found_in_named_and_unnamed_groups(app):
    assert sorted(declared_in(app)) == ["grids scale", "scale"]


def test_flags_and_metavars_are_read_from_the_annotations(app):
    found = [(one.keys, one.metavar) for one in declared_in(app)["scale"].parameters.values()]
    assert found == [(("files",), "FILE"), (("by", "times"), "X"), (("tags",), "")]


def test_a_line_gives_the_same_values_in_this_process_as_from_the_shell(app):
    printed = CliRunner().invoke(app, ["scale", "a b.nc", "--times", "2"]).output
    assert call_line(app, "dtc scale 'a b.nc' --times 2").text == printed.strip() == "['a b.nc'] 2.0 None"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("a.nc --by two", "error: --by takes a number alone. The factor."),
        ("a.nc --workers 1.5", "error: --workers takes a whole number."),
        ("a.nc --colour red", "--colour"),
        ("", "error: Missing argument"),
    ],
)
def test_a_usage_error_is_caught_and_shown_with_the_example(app, words, message):
    outcome = CliRunner().invoke(app, ["grids", "scale", *words.split()])
    assert outcome.exit_code == 2
    assert message in outcome.output
    assert "Example: dtc grids scale a.nc" in outcome.output


def test_a_missing_required_option_is_refused(app):
    """An old typer under a new click passes None to the command instead."""

    @command(app)
    def save(out: Annotated[str, Option()]):
        return Summary(out, {})

    outcome = CliRunner().invoke(app, ["save"])
    assert (outcome.exit_code, "Missing option '--out'" in outcome.output) == (2, True)
