"""A function model's states and actions are shown by their fields, while saved data keeps their labels."""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import pytest

import lpmdp
from lpmdp.mdp.labels import Labels
from lpmdp.problems.common.state_charts import label_state_axis
from lpmdp.solving.results.state_words import name_state


class State(NamedTuple):
    wear: int
    has_spare: bool


class Do(NamedTuple):
    replace: bool
    note: str = "<b>$x$"


@dataclass(frozen=True)
class Repair:
    part: int


@dataclass(frozen=True)
class Renew:
    part: int


@dataclass(frozen=True)
class Named:
    part: int

    def __str__(self):
        return f"P{self.part}"


class Speed(enum.Enum):
    slow = 1


def mill(**objective):
    def outcomes(state, do):
        wear = 0 if do.replace else state.wear
        spend = 10 * do.replace
        yield lpmdp.Outcome(State(wear, state.has_spare), 0.6, cost=spend + 3 * wear**2, spend=spend)
        yield lpmdp.Outcome(State(min(wear + 1, 2), not state.has_spare), 0.4, cost=spend + 3 * wear**2, spend=spend)

    objective = objective or {"discount_factor": 0.9}
    return lpmdp.MDP.from_function(State(0, False), [Do(False), Do(True)], outcomes, **objective)


@pytest.mark.parametrize(
    ("objects", "words"),
    [
        ([State(1, True), "failed"], ["wear 1, has spare yes", "failed"]),
        ([(1, 0.1 + 0.2), (2, (None, "a")), ()], ["1 / 0.3", "2 / (none / a)", "none"]),
        ([Repair(1), Renew(1)], ["Repair part 1", "Renew part 1"]),
        ([Named(1), Speed.slow, frozenset("ba")], ["P1", "slow", "a and b"]),
        ([(1, "2"), (1, 2)], ["(1, '2')", "(1, 2)"]),  # Words that would read alike are not used.
    ],
)
def test_objects_in_words(objects, words):
    labels = Labels.of("state", objects)
    assert [labels.in_words(label) for label in labels.texts] == words


@pytest.mark.parametrize(
    "make",
    [
        lambda: lpmdp.solve(mill(), ["spend<=2"]),
        lambda: lpmdp.solve(mill(horizon=3, discount_factor=1), ["spend<=1"]),
        lambda: lpmdp.evaluate(mill(), lambda state: Do(False)),
    ],
)
def test_no_python_is_shown(make):
    result = make()
    charts = result._charts()
    names = [name for chart in charts for name in (*chart.x_names, *chart.y_names, *(s.name for s in chart.series))]
    shown = " ".join([str(result), result._repr_html_(), *names])
    assert "replace no, note" in shown
    assert not any(python in shown for python in ("State(", "Do(", "False", "True"))
    assert "<b>" not in result._repr_html_()
    assert result.to_dict()["policy"][0]["state"] == "State(wear=0, has_spare=False)"


def test_the_tables_keep_their_labels_and_gain_one_by_field():
    tables = {table.title: table for table in lpmdp.solve(mill())._tables()}
    assert tables["policy"].records()[0]["state"] == "State(wear=0, has_spare=False)"
    first = {"wear": 0, "has_spare": "no", "action": "replace no, note <b>$x$", "probability": 1}
    assert tables["policy_in_words"].records()[0] == first


def test_the_policy_chart_puts_numbers_in_order():
    def outcomes(stock, level):
        yield lpmdp.Outcome((stock + 2) % 3, cost=abs(level - 10 * stock))

    solution = lpmdp.solve(lpmdp.MDP.from_function(2, [20, 0, 10], outcomes, discount_factor=0.9))
    assert "state 1: level 10" in str(solution)
    chart = solution._charts()[0]
    assert (chart.x_label, chart.y_label) == ("stock", "level")
    assert (list(chart.x_names), list(chart.y_names)) == (["0", "1", "2"], ["20", "10", "0"])
    assert sorted(zip(chart.series[0].x, chart.series[0].y, strict=True)) == [(0, 2), (1, 1), (2, 0)]


def test_states_with_three_parts_get_a_row_for_each_case():
    def outcomes(state, action):
        yield lpmdp.Outcome(state, cost=(action == "fix") != (state[1] >= 2 and state[2] == "b"))

    states = [(flag, wear, site) for flag in (True, False) for wear in (3, 1, 2) for site in "ba"]
    mdp = lpmdp.MDP.from_function(states[0], ["run", "fix"], outcomes, states=states, discount_factor=0.9)
    chart = lpmdp.solve(mdp)._charts()[0]
    assert (chart.x_label, chart.y_label) == ("part 2", "part 1 / part 3")
    fix = next(series for series in chart.series if series.name == "fix")
    points = {(chart.x_names[int(x)], chart.y_names[int(y)]) for x, y in zip(fix.x, fix.y, strict=True)}
    assert points == {(wear, case) for wear in "23" for case in ("no / b", "yes / b")}


def test_long_ticks_move_their_fields_to_the_axis():
    states = Labels.of("state", [Do(True, "a rather long note"), "failed"])
    assert label_state_axis(states, states.texts, "state") == ("replace / note", ["yes / a rather long note", "failed"])


def test_a_state_under_a_chance_limit_names_its_period_and_event():
    mdp = lpmdp.solve(mill(), [lpmdp.Chance("spend", within=2, max=0.5)])._found.plan.mdp
    endings = {name_state(mdp, state).partition(") ")[2] for state in range(mdp.state_count)}
    before_and_after = {"in period 2, before the event", "in period 2, after the event"}
    assert endings == {"in period 1, before the event", *before_and_after, "from period 3 on"}
