import inspect
from dataclasses import dataclass, field

import numpy as np
import pytest

import dtc
from dtc.checks import above, whole
from dtc.keywords import as_keywords, keywords_of, public, taken
from dtc.messages import spelling, warn


@dataclass(frozen=True)
class Shared:
    """Options.

    Parameters
    ----------
    keep_ties : bool
        The first.

        It has two paragraphs.
    priors : dict
        The second.
    """

    keep_ties: bool = False
    priors: dict = field(default_factory=dict)


@public(keywords_of(Shared), members=whole(1, 10), periods=above(0))
def simulate(members=None, *, periods=(2,), say="", seed=0, **options):
    """Simulate.

    Parameters
    ----------
    members : int
        Its own.

    Returns
    -------
    tuple
    """
    if say:
        warn(say)
        raise dtc.InputError(say)
    return members, periods, taken(options, keywords_of(Shared, but=["priors"])), options


def test_a_group_of_keywords_joins_the_signature_and_the_docstring():
    assert str(inspect.signature(simulate)).endswith("seed=0, keep_ties: bool = False, priors: dict = {})")
    assert "Its own.\n    It may be from 1 to 10.\n" in simulate.__doc__
    assert "10.\nkeep_ties : bool\n    The first.\n\n    It has two paragraphs.\npriors : dict" in simulate.__doc__
    assert simulate(keep_ties=True, priors={1: 2}) == (None, (2,), {"keep_ties": True}, {"priors": {1: 2}})
    with pytest.raises(dtc.InputError, match=r"no keyword `keep_tie`\. Did you mean `keep_ties`\? It takes members"):
        simulate(keep_tie=True)


def test_limits_hold_however_an_argument_is_given():
    members, periods, *_ = simulate(np.int64(3), periods=iter([10, 2]))
    assert (type(members), periods) == (int, (2.0, 10.0))
    for name, call in {"members": lambda: simulate(11), "seed": lambda: simulate(seed=-1)}.items():
        with pytest.raises(dtc.InputError, match=f"^`{name}` must be a whole number"):
            call()


@pytest.mark.parametrize(
    ("written", "heard"),
    [
        ("--keep-ties cannot go with --no-decluster.", "`keep_ties=True` cannot go with `decluster=False`."),
        ("Give --date-order=dmy:1930, or --members=2.", 'Give `date_order="dmy:1930"`, or `members=2`.'),
        ("--at=-4,40: choose --var (or --prior).", '`at="-4,40"`: choose `variable` (or `priors`).'),
        ("The gauge's --months and the grid's differ.", "The gauge's `months` and the grid's differ."),
        ("Run `dask worker --nthreads 1` on ' --odd' in a--b.csv.", None),
    ],
)
def test_a_python_caller_hears_keywords_and_the_command_line_options(written, heard):
    for reword, expected in ((None, heard or written), (str, written)):
        call = spelling(reword)(simulate) if reword else simulate
        with pytest.warns(dtc.DtcWarning) as caught, pytest.raises(dtc.InputError) as error:
            call(say=written)
        assert [str(error.value), str(caught[0].message)] == [expected] * 2


def test_an_option_takes_the_name_that_the_function_has():
    assert as_keywords("--track-units", inspect.signature(dtc.open_tracks).parameters) == "`units`"
    assert as_keywords("--track-units", inspect.signature(dtc.hazard.cyclones).parameters) == "`track_units`"


def test_settings_name_keywords():
    with pytest.raises(dtc.InputError, match=r"`keep_ties=True`.*`decluster=False`"):
        dtc.extremes.Settings(decluster=False, keep_ties=True)
