"""The robust certificate accepts answers that brute force found, and rejects each way of spoiling them.

No solver runs here, so these tests judge the checks alone.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest
from scipy.optimize import linprog

import lpmdp
from lpmdp.checks.robust import certify_robust
from lpmdp.checks.robust_bellman import IntervalRows
from lpmdp.checks.robust_iteration import cross_check_robust
from lpmdp.mdp.model import Values
from tests.robust_models import RandomRobustModel, draw_intervals

SEEDS = [seed for seed in range(24) if not RandomRobustModel.draw(seed).horizon]


@dataclass(frozen=True)
class Answer:
    mdp: lpmdp.MDP
    pairs: np.ndarray
    values: np.ndarray
    nature: np.ndarray
    confidence: float = 0.9

    def certify(self, optimal=True, **changes):
        answer = replace(self, **{name: np.array(array) for name, array in changes.items()})
        values = Values(0.0, answer.values)
        return certify_robust(self.mdp, self.confidence, answer.pairs, values, answer.nature, optimal=optimal)

    def cross_check(self, values):
        return cross_check_robust(self.mdp, self.confidence, Values(0.0, np.array(values)))


@cache
def random_model(seed):
    model = replace(RandomRobustModel.draw(seed), forbidden=None)
    return model, model.stated()


def answer_for(seed, policy):
    """Return a policy with its true worst case and nature's rows, in the order of the MDP's states and outcomes."""
    model, mdp = random_model(seed)
    values, rows = model.worst_case(policy)
    order = [int(text[1:]) for text in mdp.states.texts]
    pairs = mdp.first_pair[:-1] + np.array(policy)[order]
    nature = []
    for state, pair in zip(order, pairs, strict=True):
        by_next_state = dict(zip(model.pairs[state][policy[state]].next_state, rows[state], strict=True))
        nature += [
            by_next_state[order[index]] for index in mdp.uncertain.next_state[mdp.uncertain.pair_of_entry == pair]
        ]
    return Answer(mdp, pairs, values[order], np.array(nature), model.confidence or 0.9)


def best_answer(seed):
    model, _ = random_model(seed)
    return answer_for(seed, min(model.policies(), key=lambda policy: model.worst_case(policy)[0].sum()))


def machine(penalty=None, **objective):
    """A good machine wears with a probability from 0.1 to 0.4. A worn one is kept for 4, or renewed for 5."""
    cost = [0, 4, 5]
    low = [[0.6, 0.1, np.nan], [np.nan, 1, np.nan], [1, np.nan, np.nan]]
    high = [[0.9, 0.4, np.nan], [np.nan, 1, np.nan], [1, np.nan, np.nan]]
    if penalty is None:
        return lpmdp.MDP.from_pairs([0, 1, 1], cost, low=np.array(low)[:, :2], high=np.array(high)[:, :2], **objective)
    stays = [np.nan, np.nan, 1]
    arrays = {"low": np.array([*low, stays]), "high": np.array([*high, stays])}
    return lpmdp.MDP.from_pairs([0, 1, 1, 2], [*cost, penalty], **arrays, **objective)


def renewing(factor):
    """Return the worst-case values of renewing a worn machine, in closed form."""
    good = 2 * factor / ((1 - factor) * (1 + 0.4 * factor))
    return np.array([good, 5 + factor * good])


@pytest.fixture
def answer():
    return Answer(machine(discount_factor=0.9), np.array([0, 2]), renewing(0.9), np.array([0.6, 0.4, 1]))


def test_the_dual_of_natures_problem_agrees_with_a_linear_program():
    random = np.random.default_rng(0)
    lengths = random.integers(1, 12, 40)
    low, high = np.hstack([draw_intervals(random, random.dirichlet(np.ones(length))) for length in lengths])
    first = np.append(0, np.cumsum(lengths))
    amounts = random.integers(-4, 5, first[-1]).astype(float)
    unused = np.zeros(first[-1], dtype=int)
    rows = IntervalRows(np.arange(41), np.ones(40), first, unused, unused, low, high, amounts, amounts)
    expected = [
        -linprog(-amounts[row], A_eq=[np.ones(len(row))], b_eq=[1], bounds=np.c_[low[row], high[row]]).fun
        for row in np.split(np.arange(first[-1]), first[1:-1])
    ]
    greatest, error = rows.maximise_with_error(amounts, np.abs(amounts))
    assert rows.maximise(amounts) == pytest.approx(expected, abs=1e-12)
    assert greatest == pytest.approx(expected, abs=1e-12) and error.max() < 1e-12


@pytest.mark.parametrize("seed", SEEDS)
def test_exactly_the_optimal_policies_pass(seed):
    model, _ = random_model(seed)
    best = best_answer(seed)
    for policy in model.policies():
        answer = answer_for(seed, policy)
        check = answer.certify()
        excess = (answer.values - best.values).max()
        assert check.passed == (excess < 1e-9), check.says
        assert check.passed or check.says.startswith("another action has a better worst case")
        assert check.figures["error_bound"] >= excess - 1e-9

        unproved = answer.certify(optimal=False)
        assert unproved.passed and "no policy" not in unproved.says
        assert unproved.figures["bound"] / answer.mdp.to_rate <= answer.mdp.start @ best.values + 1e-9


@pytest.mark.parametrize("seed", SEEDS)
def test_a_slightly_wrong_value_fails_in_any_state_and_in_all_at_once(seed):
    answer = best_answer(seed)
    size = 1e-8 * max(np.abs(answer.values).max(), 1)
    for direction in [*np.eye(len(answer.values)), np.ones(len(answer.values))]:
        for error in (size, -size):
            check = answer.certify(values=answer.values + error * direction)
            assert not check.passed and check.says.startswith("the values are not the policy's worst case")
            assert check.figures["error_bound"] >= 0.999 * size


@pytest.mark.parametrize("seed", SEEDS[:8])
def test_value_iteration_reaches_the_right_values_and_no_others(seed):
    answer = best_answer(seed)
    check = answer.cross_check(answer.values)
    assert check.passed
    spoilt = answer.values.copy()
    spoilt[-1] += max(2 * check.figures["width"], 1e-8) * max(np.abs(answer.values).max(), 1)
    assert not answer.cross_check(spoilt).passed


def test_the_closed_form_passes_both_checks(answer):
    assert answer.certify().passed
    assert answer.certify(nature=[0.6, 0.4, 1, 1]).passed
    assert answer.cross_check(answer.values).verdict == "passed"


@pytest.mark.parametrize(
    ("nature", "fault"),
    [
        ([0.9, 0.1, 1], "do not give the reported values"),
        ([0.600001, 0.399999, 1], "do not give the reported values"),
        ([0.599999, 0.400001, 1], "leave their intervals"),
        ([0.7, 0.4, 1], "do not add up to 1"),
        ([0.6, 0.4, 0.999999], "do not add up to 1"),
        ([0.6, np.nan, 1], "finite numbers"),
        ([0.6, 0.4], "one for each outcome"),
    ],
)
def test_wrong_rows_of_nature_fail(answer, nature, fault):
    check = answer.certify(nature=nature)
    assert not check.passed and fault in check.says


@pytest.mark.parametrize("wear", [0.25, 0.39999, 0.40001, 0.5])
def test_values_that_match_a_milder_or_a_harsher_nature_fail(answer, wear):
    values = np.linalg.solve(np.eye(2) - 0.9 * np.array([[1 - wear, wear], [1, 0]]), [0, 5])
    check = answer.certify(values=values, nature=[1 - wear, wear, 1], optimal=False)
    assert not check.passed and "not the policy's worst case" in check.says


@pytest.mark.parametrize(
    "change",
    [{"pairs": [0, 1]}, {"pairs": [2, 2]}, {"pairs": [0, 3]}, {"pairs": [0]}, {"values": [1]}, {"values": [np.nan, 1]}],
)
def test_a_swapped_action_or_a_malformed_answer_fails(answer, change):
    assert not answer.certify(**change).passed


def test_a_huge_value_does_not_hide_an_error_in_another_state():
    mdp = machine(penalty=1e9, discount_factor=0.9)
    answer = Answer(mdp, np.array([0, 2, 3]), np.append(renewing(0.9), 1e10), np.array([0.6, 0.4, 1, 1]))
    assert answer.certify().passed
    assert not answer.certify(values=answer.values + np.array([1e-6, 0, 0])).passed
    keeping = [0.9 * 0.4 * 40 / (1 - 0.9 * 0.6), 40, 1e10]
    assert answer.certify(pairs=[0, 1, 3], values=keeping, optimal=False).passed
    assert not answer.certify(pairs=[0, 1, 3], values=keeping).passed


def test_a_discount_factor_near_one_keeps_its_accuracy():
    mdp = machine(discount_factor=0.999999999)
    factor = 1 - 1e-9
    level = 2 * factor / (1e-9 * (1 + 0.4 * factor))
    relative = np.array([0, 5 - 1e-9 * level])
    pairs = np.array([0, 2])
    nature = np.array([0.6, 0.4, 1])
    assert certify_robust(mdp, 0.9, pairs, Values(level, relative), nature).passed
    assert not certify_robust(mdp, 0.9, pairs, Values(level * (1 + 1e-8), relative), nature).passed


def test_a_horizon_is_checked_in_every_period():
    mdp = machine(discount_factor=1, horizon=2, terminal_value=[0, 0.5])
    # In the last period, keeping a worn machine costs 4.5. Before it, renewing costs 5.2 and keeping 8.5.
    values = np.array([0.6 * 0.2 + 0.4 * 4.5, 5.2, 0.2, 4.5])
    answer = Answer(mdp, np.array([0, 2, 3, 4]), values, np.array([0.6, 0.4, 1, 0.6, 0.4, 1]))
    assert answer.certify().passed and answer.cross_check(values).verdict == "passed"
    assert not answer.certify(pairs=[0, 2, 3, 5], values=[0.6 * 0.2 + 0.4 * 5, 5.2, 0.2, 5]).passed
    assert not answer.certify(nature=[0.6, 0.4, 1, 0.9, 0.1, 1]).passed
    for error in 1e-7 * np.eye(4):
        assert not answer.certify(values=values + error).passed
        assert not answer.cross_check(values + error).passed


def test_an_action_that_takes_no_time_is_checked():
    mdp = machine(discount_factor=0.9, duration=[1, 1, 0])
    good = 0.9 * 0.4 * 5 / (1 - 0.9)
    answer = Answer(mdp, np.array([0, 2]), np.array([good, good + 5]), np.array([0.6, 0.4, 1]))
    assert answer.certify().passed and answer.cross_check(answer.values).verdict == "passed"
    for error in 1e-6 * np.array([[1, 0], [0, -1], [1, 1]]):
        assert not answer.certify(values=answer.values + error).passed
        assert not answer.cross_check(answer.values + error).passed


def test_a_huge_gain_that_nature_withholds_adds_no_rounding_error():
    bounds = {"low": [[0, 0, 0]] * 3, "high": [[0.8, 0.8, 0.5]] * 3}
    mdp = lpmdp.MDP.from_pairs([0, 1, 2], [[0.125, 0.125, -(2.0**30)]] * 3, **bounds, discount_factor=0.5)
    values = np.full(3, mdp.uncertain.outcome_costs(mdp)[0] / 0.5)
    answer = Answer(mdp, np.arange(3), values, np.tile([0.5, 0.5, 0], 3))
    assert answer.certify().passed
    assert not answer.certify(values=values * (1 + 1e-8)).passed


def test_values_of_zero_are_judged_against_the_rounding_of_the_nominal_rewards():
    arrays = {"low": [[0, 0]] * 2, "high": [[1, 1]] * 2, "maximize": True, "discount_factor": 0.9}
    mdp = lpmdp.MDP.from_pairs([0, 1], [[0, 0.7]] * 2, [[0.7, 0.3]] * 2, **arrays)
    answer = Answer(mdp, np.arange(2), np.zeros(2), np.array([1.0, 0, 1, 0]))
    assert answer.certify(values=[1e-16, 0]).passed
    assert not answer.certify(values=[1e-12, 1e-12]).passed
    assert not answer.certify(nature=[0.7, 0.3, 1, 0]).passed
