"""Intervals and counts of transitions: how they are read, refused, and carried through every change of an MDP."""

import itertools
import pickle
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import lpmdp
from lpmdp.mdp.fingerprint import changed_parts, fingerprint
from lpmdp.mdp.objective import Objective
from lpmdp.mdp.other_objective import under_objective
from tests.support import ROOT, run, write

MOVES = pd.read_csv(ROOT / "data" / "machine" / "transitions.csv")
COSTS = pd.read_csv(ROOT / "data" / "machine" / "costs.csv")
COUNTED = MOVES.assign(count=(16 * MOVES["probability"]).astype(int)).drop(columns="probability")
MACHINE_VALUE = 14948.554630
NAN = np.nan


def machine(moves):
    return lpmdp.Table(transitions=moves, costs=COSTS, objective={"discount_factor": 0.9})


def worst_values(mdp, confidence=0.9):
    """Run a plain robust value iteration, in which nature fills the costliest outcomes of a row first."""
    rows = mdp.uncertain
    low, high = rows.bounds(confidence)
    values = np.zeros(mdp.state_count)
    costs = rows.outcome_costs(mdp)
    discounts = 1 - rows.outcome_stops(mdp)
    for _ in range(260):
        worth = costs + discounts * values[rows.next_state]
        q_values = np.zeros(mdp.pair_count)
        for row, pair in enumerate(rows.pair):
            entries = range(rows.first[row], rows.first[row + 1])
            spare = 1 - low[entries.start : entries.stop].sum()
            for entry in sorted(entries, key=lambda entry: -worth[entry]):
                extra = min(spare, high[entry] - low[entry])
                spare -= extra
                q_values[pair] += rows.weight[row] * (low[entry] + extra) * worth[entry]
        values = mdp.min_by_state(q_values)
    return values


def test_given_intervals_give_the_reference_worst_case():
    width = 0.1 * (MOVES["probability"] < 1)
    moves = MOVES.assign(low=(MOVES["probability"] - width).clip(lower=0), high=MOVES["probability"] + width)
    expected = [17189.892134, 18479.228180, 20631.305362, 21470.902921]
    assert worst_values(machine(moves).build()) == pytest.approx(expected, abs=1e-5)
    assert worst_values(machine(moves.drop(columns="probability")).build()) == pytest.approx(expected, abs=1e-5)
    assert lpmdp.solve(machine(moves)).present_value == pytest.approx(MACHINE_VALUE)
    assert machine(moves).doubts() == []


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (1, [21391.325867, 22667.660275, 24400.894248, 25252.193281]),
        (10, [16899.539611, 18231.349584, 20408.214625, 21209.585649]),
    ],
)
def test_counts_give_the_reference_worst_case(times, expected):
    problem = machine(COUNTED.assign(count=times * COUNTED["count"]))
    assert problem.build().uncertain.interval_count == 8
    assert worst_values(problem.build()) == pytest.approx(expected, abs=1e-5)
    assert lpmdp.solve(problem).present_value == pytest.approx(MACHINE_VALUE)
    assert problem.doubts() == []


@pytest.mark.parametrize("times", [1, 1000])
def test_counts_give_exact_binomial_intervals(times):
    counts = times * np.array([[7, 0, 2], [NAN, 0, NAN], [4, NAN, 1]])
    mdp = lpmdp.MDP.from_pairs([0, 1, 2], [1, 2, 3], counts=counts, interest=0.1)
    cases = times * np.array([(7, 9), (0, 9), (2, 9), (4, 5), (1, 5)])
    expected = [stats.binomtest(*case).proportion_ci(1 - 0.2 / 5) for case in cases.tolist()]
    expected.insert(3, (1, 1))
    assert np.transpose(mdp.uncertain.bounds(0.8)) == pytest.approx(np.array(expected), abs=1e-9)


def test_counts_of_one_outcome_on_several_lines_add_up():
    one_by_one = COUNTED.loc[COUNTED.index.repeat(COUNTED["count"])].assign(count=1).sample(frac=1, random_state=1)
    assert changed_parts(fingerprint(machine(COUNTED).build()), machine(one_by_one).build()) == []
    assert machine(one_by_one).build().uncertain.interval_count == 8


def test_counts_are_exact_fractions():
    moves = pd.DataFrame({"state": list("aab"), "action": "run", "next_state": list("aba"), "count": [1, 2, 0]})
    pairs = lpmdp.Table(transitions=moves.assign(cost=1), objective={"interest": 0.1}).exact_pairs()
    assert pairs["a", "run"].successors == {"a": Fraction(1, 3), "b": Fraction(2, 3)}
    assert pairs["b", "run"].successors == {"a": 1}


def test_every_layout_of_arrays_lists_the_same_transitions():
    counts = np.array([[[3, 0], [NAN, 2]], [[2, 2], [NAN, NAN]]])
    cost = np.array([[1, 2], [3, np.inf]])
    stored = sparse.csr_array(([3, 0, 2, 2, 2], ([0, 0, 1, 2, 2], [0, 1, 1, 0, 1])), shape=(4, 2))
    for mdp in (
        lpmdp.MDP.from_arrays(cost, counts=counts, axes="state-first", interest=0.1),
        lpmdp.MDP.from_arrays(cost, counts=counts.swapaxes(0, 1), axes="action-first", interest=0.1),
        lpmdp.MDP.from_pairs([0, 0, 1, 1], cost.ravel(), counts=stored, interest=0.1),
        lpmdp.MDP.from_pairs([1, 0, 1, 0], [3, 1, np.inf, 2], counts=stored[[2, 0, 3, 1]], interest=0.1),
    ):
        assert mdp.uncertain.counts.tolist() == [3, 0, 2, 2, 2]
        assert mdp.uncertain.next_state.tolist() == [0, 1, 1, 0, 1]
        assert mdp.kernel.matrix().toarray().tolist() == [[1, 0], [0, 1], [0.5, 0.5]]


def test_intervals_of_no_width_are_rescaled_like_the_probabilities():
    thirds = np.full((3, 3), 0.333333)
    mdp = lpmdp.MDP.from_pairs([0, 1, 2], [1, 2, 3], thirds, low=thirds, high=thirds, interest=0.1)
    assert np.array(mdp.uncertain.bounds()) == pytest.approx(1 / 3, abs=1e-15)


# Tables whose columns only happen to have these names.

OWN = pd.DataFrame({"state": list("aabb"), "action": "run", "next_state": list("abab"), "probability": 0.5, "cost": 1})


@pytest.mark.parametrize("columns", [{"low": 5, "high": -2}, {"low": 0.25, "high": 0.75}, {"count": 2.5}, {"high": 3}])
def test_such_a_column_beside_a_probability_is_still_a_measure(columns):
    solution = lpmdp.solve(lpmdp.Table(transitions=OWN.assign(**columns), objective={"criterion": "average"}))
    assert solution.cost_rate == pytest.approx(1)
    assert solution.measures == pytest.approx(columns)


@pytest.mark.parametrize("columns", [{"low": "some", "high": 7}, {"count": 3}, {"low (EUR)": 2, "high (EUR)": NAN}])
def test_such_a_column_beside_a_table_of_costs_changes_nothing(columns):
    assert lpmdp.solve(machine(MOVES.assign(**columns))).present_value == pytest.approx(MACHINE_VALUE)


def test_a_result_that_was_saved_without_reading_such_columns_still_verifies():
    problem = machine(MOVES.assign(low=0, high=1))
    saved = lpmdp.solve(problem).to_dict()
    account = saved["tables"]["transitions"]
    account["unused_columns"] = [account["columns"].pop(f"{end} probability") for end in ("low", "high")]
    assert lpmdp.verify(problem, saved).checks["figures"]["verdict"] == "passed"
    account["unused_columns"] = ["low"]
    with pytest.raises(lpmdp.SolverError, match="unused_columns"):
        lpmdp.verify(problem, saved)


def test_states_may_be_called_low_high_and_count():
    text = "state,action,low,high,count,cost\nlow,run,0,1,0,1\nhigh,run,0,0,1,2\ncount,run,1,0,0,6\n"
    problem = lpmdp.Table(transitions=write("wide.csv", text), objective={"criterion": "average"})
    assert lpmdp.solve(problem).cost_rate == pytest.approx(3)
    assert problem.build().uncertain is None


def test_counts_beside_a_probability_are_its_evidence_only_if_they_agree_with_it():
    assert machine(MOVES.assign(count=COUNTED["count"])).build().uncertain.counts.tolist() == COUNTED["count"].tolist()
    with pytest.raises(lpmdp.InputError, match=r"row 1 .* share is 0\.333.* delete the column of probabilities"):
        machine(MOVES.assign(count=3)).build().uncertain.bounds()


def test_an_interval_left_blank_is_a_known_probability():
    moves = OWN.assign(low=[0.4, 0.3, NAN, NAN], high=[0.7, 0.6, NAN, NAN])
    low, high = lpmdp.MDP.from_frames(moves, interest=0.1).uncertain.bounds()
    assert (low.tolist(), high.tolist()) == ([0.4, 0.3, 0.5, 0.5], [0.7, 0.6, 0.5, 0.5])


# Refusals.


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (
            {"low": [0, 0, 0.6, 0.6], "high": 1},
            r'rows 3-4 \(state "b", action "run"\): the values of low add up to 1.2',
        ),
        ({"low": 0, "high": [0.4, 0.5, 1, 1]}, r"rows 1-2 .* high add up to 0.9"),
        ({"low": [0, 0.6, 0, 0], "high": 0.5}, r"row 2 .* above high"),
        ({"low": 0, "high": [1, 1, 60, 1]}, r"row 3 .* high is 60"),
        ({"low": [0, 0, 0, -0.1], "high": 1}, r"row 4 .* low is -0.1"),
        ({"low": 0}, r'no column "high"'),
        ({"low": 0, "high": 1, "count": 1}, r"keep either the counts, or low and high"),
        ({"count": [1, 1, 1, 1.5]}, r"row 4 .* whole number"),
        ({"count": [1, 1, -1, 1]}, r"row 3 .* whole number"),
    ],
)
def test_a_table_with_invalid_uncertainty_is_refused_with_its_row(columns, message):
    moves = OWN.assign(**columns)
    with pytest.raises(lpmdp.InputError, match=message):
        lpmdp.MDP.from_frames(moves.drop(columns="probability"), interest=0.1)
    beside_probability = lpmdp.MDP.from_frames(moves, interest=0.1)
    with pytest.raises(lpmdp.InputError, match=message):
        beside_probability.uncertain.bounds()
    with pytest.raises(lpmdp.InputError, match=message):
        beside_probability.with_probabilities([0.5] * 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "transitions are missing"),
        ({"low": np.eye(2)}, "both ends"),
        ({"low": np.eye(2), "high": np.eye(3)}, "one shape"),
        ({"low": np.eye(2), "high": [[1, 0], [NAN, NAN]]}, "row 1, column 1: low is 1, which is above high"),
        ({"counts": [[1, 1], [NAN, NAN]]}, "row 1: no transition is listed"),
        ({"counts": [[1, np.inf], [1, 1]]}, "row 0, column 1: the count is inf"),
        ({"counts": [[1, 1], [1, NAN]], "transitions": np.eye(2)}, "row 1, column 1: this transition is not listed"),
        ({"low": np.zeros((2, 2)), "high": np.full((2, 2), 0.9), "transitions": np.eye(2)}, "outside its interval"),
        ({"counts": [[1, 0], [1, 1]], "cost": [[1, np.inf], [1, 1]]}, "row 0, column 1: .* cost is not finite"),
    ],
)
def test_invalid_arrays_are_refused(arguments, message):
    with pytest.raises(lpmdp.InputError, match=message):
        lpmdp.MDP.from_pairs(**{"state": [0, 1], "cost": [1, 2], "interest": 0.1, **arguments})


@pytest.mark.parametrize("command", [["solve"], ["simulate"], ["export", "out.lp"]])
@pytest.mark.parametrize(
    ("columns", "message"), [({"low": 0.2, "high": 0.8}, "no probability"), ({"count": [1, 1, 0, 0]}, "count is 0")]
)
def test_no_plain_answer_is_given_without_plain_probabilities(command, columns, message):
    OWN.drop(columns="probability").assign(spend=1, **columns).to_csv("moves.csv", index=False)
    model = write("model.toml", 'kind = "table"\ntransitions = "moves.csv"\n[objective]\ninterest = 0.1\n')
    assert message in " ".join(run(command[0], model, *command[1:], status=2).output.split())


# Other probabilities, against a model that is built with them from the start.

OBJECTIVES = [
    {"interest": 0.1},
    {"criterion": "average"},
    {"interest": 0.1, "horizon": 3, "terminal_value": [0, 40, 7]},
]


def random_moves(seed, timed=False, amount="cost"):
    random = np.random.default_rng(seed)
    moves = pd.DataFrame(itertools.product("abc", "xy", "abc"), columns=["state", "action", "next_state"])
    moves["count"] = np.tile([0, 2, 1], 6) * random.integers(1, 5, 18)
    for name in (amount, "spend", "duration")[: 2 + timed]:
        moves[name] = random.integers(1, 20, 18)
    return moves, random.dirichlet(np.ones(3), 6).ravel()


def assert_same(mdp, other):
    assert changed_parts(fingerprint(other), mdp) == []
    pairs = np.arange(mdp.pair_count)
    for part in ("probability", "next_state", "cost"):
        assert getattr(mdp.outcomes(pairs), part) == pytest.approx(getattr(other.outcomes(pairs), part))
    if other.undiscounted is not None:
        assert_same(mdp.undiscounted(), other.undiscounted())


@pytest.mark.parametrize("amount", ["cost", "reward"])
@pytest.mark.parametrize(
    ("objective", "timed"), [*((each, False) for each in OBJECTIVES), *((each, True) for each in OBJECTIVES[:2])]
)
def test_other_probabilities_move_every_amount(objective, timed, amount):
    moves, probability = random_moves(1, timed, amount)
    carbon = {"carbon": {"per": {"spend": 2}, "states": [1, 0, 3], "price": 0.5}}

    def build(table):
        problem = lpmdp.Table(transitions=table, objective=objective, measures=carbon)
        mdp = problem.measured(problem.build())
        return pickle.loads(pickle.dumps(mdp.restricted(np.arange(mdp.pair_count) % 6 != 2)))

    mdp = build(moves)
    expected = build(moves.drop(columns="count").assign(probability=probability))
    assert_same(mdp.with_probabilities(probability[mdp.uncertain.source]), expected)
    assert mdp.uncertain.interval_count == 18


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_uncertainty_survives_other_costs_and_another_objective(objective):
    moves, probability = random_moves(2)

    def build(table):
        mdp = lpmdp.MDP.from_frames(table, interest=0.3, horizon=2)
        return under_objective(mdp, Objective(**objective)).changed(cost={("b", "y"): 3})

    mdp = build(moves)
    expected = build(moves.drop(columns="count").assign(probability=probability))
    assert_same(mdp.with_probabilities(probability[mdp.uncertain.source]), expected)


def test_arrays_keep_the_amounts_of_a_transition_that_was_never_seen():
    moves, probability = random_moves(3, timed=True)
    cost, spend, duration, counts = (moves[name].to_numpy().reshape(3, 2, 3) for name in moves.columns[[4, 5, 6, 3]])
    options = {"measures": {"spend": spend}, "duration": duration, "maximize": True, "interest": 0.1}
    mdp = lpmdp.MDP.from_arrays(cost, counts=counts, **options)
    expected = lpmdp.MDP.from_arrays(cost, probability.reshape(3, 2, 3), **options)
    assert_same(mdp.with_probabilities(probability), expected)


def test_draws_follow_the_dirichlet_posterior():
    mdp = lpmdp.MDP.from_pairs([0, 1], [1, 2], counts=[[3, 0], [NAN, 1]], interest=0.1)
    random = np.random.default_rng(4)
    draws = [mdp.uncertain.draw(random)[1] for _ in range(2000)]
    assert stats.kstest(draws, stats.beta(0.5, 3.5).cdf).pvalue > 0.001


@pytest.mark.parametrize("form", ["out", "out.xlsx"])
@pytest.mark.parametrize("rules", [[], [lpmdp.Forbid("y", ["b"])]])
def test_exported_tables_have_the_same_worst_case(form, rules):
    mdp = lpmdp.MDP.from_frames(random_moves(5, timed=True)[0], interest=0.2)
    lpmdp.export(mdp, form, rules)
    tables = [f"out.xlsx#{name}" if "." in form else f"out/{name}.csv" for name in ("transitions", "costs")]
    again = lpmdp.Table(transitions=tables[0], costs=tables[1], objective={"interest": 0.2}).build()
    ruled = mdp.restricted(np.arange(6) != 3) if rules else mdp
    assert worst_values(again) == pytest.approx(worst_values(ruled), rel=1e-10)
    assert changed_parts(fingerprint(ruled), again) == []


def test_a_fingerprint_shows_other_counts_with_the_same_shares():
    more = machine(COUNTED.assign(count=2 * COUNTED["count"])).build()
    assert changed_parts(fingerprint(machine(COUNTED).build()), more) == ["the intervals or counts"]


# Counted wear.


def deck(**wear):
    treatments = {"patch": {"cost": 4, "outcomes": {"0": 0.3, "1": 0.7}}, "renew": {"cost": 20, "restores_to": "good"}}
    keys = {"grades": ["good", "fair", "poor"], "operating_cost": [0, 2, 9], "objective": {"interest": 0.1}}
    return lpmdp.Condition(wear=wear, treatments=treatments, **keys)


def test_counted_wear_lists_zeros_but_not_empty_cells_or_unseen_improvements():
    text = "from,good,fair,poor\ngood,6,2,\nfair,0,5,0\npoor,0,0,0\n"
    rows = [[6, 2, None], [0, 5, 0], [0, 0, 0]]
    frame = pd.DataFrame(rows, index=["good", "fair", "poor"], columns=["good", "fair", "poor"])
    for counts in (rows, np.array(rows, dtype=float), frame, write("wear.csv", text)):
        uncertain = deck(counts=counts).build().uncertain
        assert uncertain.stated.counts.tolist() == [6, 2, 5, 0, 0]
        assert uncertain.stated.next_state.tolist() == [0, 1, 1, 2, 2]
        assert uncertain.interval_count == 4
    plain = deck(matrix=[[0.75, 0.25, 0], [0, 1, 0], [0, 0, 1]])
    assert lpmdp.solve(deck(counts=rows)).present_value == pytest.approx(lpmdp.solve(plain).present_value)


def test_one_draw_of_wear_serves_every_treatment():
    mdp = deck(counts=[[6, 2, 1], [0, 5, 2], [0, 0, 3]]).build()
    matrix = np.zeros((3, 3))
    matrix[np.triu_indices(3)] = mdp.uncertain.draw(np.random.default_rng(6))
    assert_same(mdp.drawn(np.random.default_rng(6)), deck(matrix=matrix).build())


def test_invalid_counts_of_wear_are_refused_with_their_row():
    with pytest.raises(lpmdp.InputError, match=r'wear.counts, row 2 \(from "fair" to "poor"\): the count is 0.5'):
        deck(counts=[[6, 2, 1], [0, 5, 0.5], [0, 0, 3]]).build()
    text = "from,good,fair,poor\ngood,6,2,NaN\nfair,,5,#DIV/0!\npoor,,,3\n"
    with pytest.raises(lpmdp.InputError, match=r"wear.csv, row 3: .*#DIV/0!"):
        deck(counts=write("wear.csv", text)).build()


def test_export_says_when_tables_cannot_hold_the_counts():
    lpmdp.export(deck(counts=[[6, 2, 1], [0, 5, 2], [0, 0, 3]]), "out")
    assert "lack the original model's counts" in Path("out/model.toml").read_text(encoding="utf-8")
    assert lpmdp.load("out/model.toml").build().uncertain is None
