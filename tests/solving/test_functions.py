"""Models from functions and from other tools' arrays, and the Q-values of their actions."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import sparse

import lpmdp
from lpmdp import MDP, Outcome
from tests.support import Dense, solved


class State(NamedTuple):
    wear: int
    spares: int


def actions(state):
    return [(r, o) for r in (0, 1) for o in (0, 1) if r <= state.spares and state.spares - r + o <= 2]


def outcomes(state, action):
    (replace, order), spares = action, state.spares - action[0]
    wear = 0 if replace else state.wear
    for (worse, p), (arrived, q) in itertools.product(
        [(0, 0.7), (1, 0.3)], [(0, 0.4), (1, 0.6)] if order else [(0, 1.0)]
    ):
        spend = 10 * replace + 8 * arrived
        yield Outcome(
            State(min(wear + worse, 3), spares + arrived), p * q, cost=spend + spares + 50 * (wear == 3), spend=spend
        )


def spares(**objective):
    return MDP.from_function(State(0, 0), actions, outcomes, **objective or {"discount_factor": 0.95})


def test_the_machine_with_spares():
    solution = lpmdp.solve(spares())
    assert (len(solution.values), solution.values[State(0, 0)]) == (12, approx(45.977642, abs=1e-6))
    own = solution.action_values.query("wear == 2 and spares == 1")
    assert dict(zip(own.action, own.value, strict=True)) == approx(
        {(0, 0): 50.607844, (0, 1): 54.646617, (1, 0): 55.977642, (1, 1): 57.882866}, abs=1e-6
    )
    assert own.regret.tolist() == approx((own.value - 50.607844).tolist(), abs=1e-6)
    assert (
        isinstance(solution.policy.state[0], State)
        and solution.to_dict()["policy"][0]["state"] == "State(wear=0, spares=0)"
    )
    assert (solution.plot().get_xlabel(), lpmdp.frontier(spares()).status) == ("wear", "optimal")


@pytest.mark.parametrize("horizon", [None, 6])
def test_a_rule_with_a_test_is_saved_as_text(horizon):
    mdp = spares(discount_factor=0.95, horizon=horizon)
    solution = lpmdp.solve(
        mdp, [lpmdp.Forbid((0, 1), states=lambda s: s.wear < 3), lpmdp.Force((1, 1), State(3, 1)), "spend<=9"]
    )
    assert (0, 1) not in set(solution.policy.query("wear < 3").action)
    assert set(solution.policy.query("wear == 3 and spares == 1").action) == {(1, 1)}
    solution.save("result.json")
    assert lpmdp.verify(mdp, "result.json").passed


def test_states_that_print_alike_stay_apart():
    @dataclass(frozen=True)
    class Go:
        state: int

    following = {1: "1", "1": None, None: frozenset(), frozenset(): 1}
    mdp = MDP.from_function(1, [Go(5)], lambda s, _: Outcome(following[s], reward=s == "1"), criterion="average")
    solution = lpmdp.solve(mdp)
    assert (solution.cost_rate, list(solution.values.index)) == (approx(0.25), list(following))
    assert solution.policy.action_state.tolist() == [5] * 4 and len(solution.to_dict()["values"]) == 4


def test_each_outcome_is_discounted_by_its_own_duration():
    def step(state, _):
        return (
            [Outcome("b", 0.5, duration=1), Outcome("a", 0.25, duration=3), Outcome("a", 0.25, duration=5)]
            if state == "a"
            else Outcome("a", cost=7, duration=2)
        )

    solution = lpmdp.solve(MDP.from_function("a", ["go"], step, discount_rate=0.1))
    assert solution.present_value == approx(
        3.5 * np.exp(-0.1) / (1 - 0.5 * np.exp(-0.3) - 0.25 * (np.exp(-0.3) + np.exp(-0.5)))
    )
    assert solution.long_run["cost_rate"] == approx(3.5 / 3.5)


def test_weighted_starts_and_a_terminal_value():
    mdp = MDP.from_function(
        {0: 1, 2: 3}, ["stay"], lambda s, _: Outcome(s), discount_factor=1, horizon=2, terminal_value=lambda s: s + 1
    )
    assert lpmdp.solve(mdp).present_value == approx(2.5)


@pytest.mark.parametrize(
    ("bad", "said"),
    [
        (lambda: [1 / 0], "ZeroDivisionError"),
        (lambda: [Outcome(0, 0.8)], "add up to 0.8"),
        (lambda: [Outcome(0, 2), Outcome(1, -1)], "not a probability"),
        (lambda: [Outcome([0])], "must be hashable"),
        (lambda: [(0, 1.0)], "not an lpmdp.Outcome"),
        (lambda: None, "not iterable"),
        (lambda: [], "no outcome"),
        (lambda: [Outcome(0, cost=np.nan)], "its cost"),
        (lambda: [Outcome(0, spend="much")], "TypeError"),
    ],
)
def test_a_fault_names_the_state_and_the_action(bad, said):
    with pytest.raises(lpmdp.InputError, match=f"state 1, action 'b': .*{said}") as caught:
        MDP.from_function(0, "ab", lambda s, a: bad() if (s, a) == (1, "b") else Outcome(1), interest=0.1)
    assert isinstance(caught.value.__cause__, ZeroDivisionError) == (said == "ZeroDivisionError")


@pytest.mark.parametrize(
    ("offered", "step"),
    [
        ("a", lambda s, _: Outcome(s + 1)),
        ("a", lambda s, _: itertools.repeat(Outcome(s))),
        (lambda _: itertools.count(), lambda s, _: Outcome(s)),
    ],
)
def test_what_does_not_end_is_stopped(offered, step, monkeypatch):
    monkeypatch.setenv("LPMDP_MAX_SIZE", "5e4")
    with pytest.raises(lpmdp.InputError, match=r"size limit.*last states found were"):
        MDP.from_function(0, offered, step, interest=0.1)


def test_the_bar(capsys):
    MDP.from_function(State(0, 0), actions, outcomes, progress=True, interest=0.1)
    assert "12/12" in capsys.readouterr().err


def test_action_values_under_a_limit_and_in_the_workbook():
    solution = solved("forklift", {}, [lpmdp.Budget(600)])
    table = solution.action_values.merge(solution.policy)
    assert (
        table.regret.max() < 1e-6
        and len(table.query("state == '2'")) == 2
        and "Lagrangian" in solution.action_values.attrs["note"]
    )
    solution.save("a.xlsx")
    assert "Lagrangian" in pd.read_excel("a.xlsx", "action_values", engine="openpyxl").columns[-1]


def test_near_ties_are_named():
    mdp = MDP.from_arrays([[10, 10.01, 12]], [[[1]] * 3], actions="abc", discount_factor=0.9)
    assert "b loses only 0.01" in str(lpmdp.solve(mdp))


def test_arrays_from_other_tools():
    model = Dense.random(0, 0.9)
    by_action, value = model.chances.swapaxes(0, 1), approx(lpmdp.solve(model.mdp()).present_value)
    on_moves = np.repeat(model.cost.T[:, :, None], 4, axis=2)
    for cost, moves in itertools.product((model.cost, on_moves), (by_action, [*map(sparse.csr_matrix, by_action)])):
        assert (
            lpmdp.solve(MDP.from_arrays(cost, moves, axes="action-first", discount_factor=0.9)).present_value == value
        )
    with pytest.raises(lpmdp.InputError, match="axes"):
        MDP.from_arrays(model.cost, by_action, discount_factor=0.9)
    with pytest.warns(UserWarning, match="axes"):
        assert "axes" in lpmdp.solve(Dense.random(0, 0.9, 3, 3).mdp()).warnings[0]


def test_both_forms_of_quantecon():
    markov = pytest.importorskip("quantecon.markov")
    ddp = markov.DiscreteDP([[5, 10], [-1, -np.inf]], [[(0.5, 0.5), (0, 1)], [(0, 1), (0.5, 0.5)]], 0.95)
    for form in (ddp, ddp.to_sa_pair_form()):
        assert lpmdp.solve(MDP.from_quantecon(form)).values.tolist() == approx([-60 / 7, -20])
