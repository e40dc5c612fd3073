"""Where one way of solving strands HiGHS, the others are tried."""

import highspy
import pytest
from pytest import approx

import lpmdp
from tests.support import solved


def fail_unless(monkeypatch, option, value):
    run = highspy.Highs.run
    monkeypatch.setattr(
        highspy.Highs,
        "run",
        lambda highs: run(highs) if highs.getOptionValue(option)[1] == value else highspy.HighsStatus.kError,
    )


@pytest.mark.parametrize("method", ["lp", "decomposition"])
@pytest.mark.parametrize(("option", "value"), [("simplex_strategy", 4), ("presolve", "on")])
def test_a_later_way_gives_the_same_answer(method, option, value, monkeypatch):
    fail_unless(monkeypatch, option, value)
    solution = solved("forklift", {}, [lpmdp.Budget(600)], method=method)
    assert (solution.method, solution.cost_rate) == (method, approx(1746.86271))


def test_when_every_way_fails_there_is_no_answer(monkeypatch):
    fail_unless(monkeypatch, "presolve", None)
    assert solved("forklift", {}, [lpmdp.Budget(600)]).cost_rate == approx(1746.86271)  # in fractions
    monkeypatch.setattr("lpmdp.checks.certificate._FRACTION_STATES", 0)
    with pytest.raises(lpmdp.SolverError, match="HiGHS could not solve"):
        solved("forklift", {}, [lpmdp.Budget(600)])
