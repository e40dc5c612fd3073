"""The deterministic policy that a report gives beside a randomised optimum, and how a mix is worded."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

import lpmdp
from lpmdp.base.chances import chance_in_percent
from lpmdp.mdp.labels import Labels
from lpmdp.solving.results.policy_words import distinct_phrases


def flat(result):
    return " ".join(str(result).split())


def one_state(**about):
    """Running costs 10 and spends nothing, and servicing costs 4, all of it spend."""

    def outcomes(state, action):
        is_service = action == "service"
        yield lpmdp.Outcome(0, cost=4 if is_service else 10, spend=4 * is_service)

    return lpmdp.MDP.from_function(0, ["run", "service"], outcomes, criterion="average", **about)


def test_a_small_model_gets_its_proved_best():
    text = flat(lpmdp.solve(one_state(), ["spend<=2"]))
    assert "The best policy that keeps the limits and never mixes costs 10 per period, which is 3 per period" in text
    assert "(42.9%) more. It differs from the mix only in this: at state 0, run." in text
    assert "Without mixing" not in flat(lpmdp.solve(one_state(), ["spend<=2"], deterministic=True))


def test_it_says_when_there_is_none():
    text = flat(lpmdp.solve(one_state(), ["spend<=3", "spend>=1"]))
    assert "There is no policy that keeps the limits with one fixed action in each state." in text


@pytest.mark.parametrize(("states", "seed"), [(4, 0), (4, 1), (8, 2), (8, 3)])
def test_against_every_policy(states, seed):
    random = np.random.default_rng(seed)
    transitions = random.dirichlet(np.ones(states), (states, 2))
    cost = random.uniform(0, 1, (states, 2)) + np.array([1, 0])
    spend = random.uniform(0, 1, (states, 2)) * [0, 1]
    arrays = {"cost": cost, "transitions": transitions, "measures": {"spend": spend}}
    solution = lpmdp.solve(lpmdp.MDP.from_arrays(**arrays, axes="state-first", criterion="average"), ["spend<=0.2"])

    within_limit = {}
    for actions in itertools.product((0, 1), repeat=states):
        chosen = (np.arange(states), actions)
        shares = np.linalg.matrix_power(transitions[chosen], 200)[0]
        if shares @ spend[chosen] <= 0.2:
            within_limit[actions] = shares @ cost[chosen]
    plan = solution._found.rounding.plan
    assert plan.cost_rate == approx(within_limit[tuple(plan.policy.pairs % 2)])
    if states == 4:
        assert plan.cost_rate == approx(min(within_limit.values()))
    assert ("The best policy found that keeps" in flat(solution)) == (states == 8)


@pytest.mark.parametrize(
    ("chance", "text"),
    [(0.467, "46.7%"), (0.99996, "99.996%"), (4e-5, "0.004%"), (1e-9, "under 0.0001%"), (1 - 1e-9, "over 99.9999%")],
)
def test_a_chance_never_reads_as_certain(chance, text):
    assert chance_in_percent(chance) == text


def test_two_intervals_of_a_mix_never_read_alike():
    found = lpmdp.solve("forklift", cross_check=False)._found
    close = Labels({"action": ["minimal", "minimal"], "interval": [3.0, 3.00002]})
    plan = SimpleNamespace(mdp=SimpleNamespace(actions=close))
    phrases = distinct_phrases(found.context.problem, plan, [0, 1])
    assert phrases == ["minimal, inspect after 3 years", "minimal, inspect after 3.00002 years"]


def test_limits_are_counted_and_money_has_its_unit():
    limits = [f"spend<={bound}" for bound in (5, 6, 7, 8)]
    assert "None of the 5 limits binds." in flat(lpmdp.solve(one_state(), [*limits, "spend<=9"]))
    solution = lpmdp.solve(one_state(currency="k€"), [*limits, "spend<=2"])
    assert "1 of the 5 limits binds." in flat(solution)
    table = next(part.table for part in solution._outline().sections if part.title == "Limits and their prices")
    assert table.columns["unit"][0].startswith("k€")


def test_the_chance_of_spending_is_not_money():
    def outcomes(state, action):
        yield lpmdp.Outcome(0, cost=4 if action == "service" else 10, spend=4 * (action == "service"))

    mdp = lpmdp.MDP.from_function(0, ["run", "service"], outcomes, discount_factor=0.9, currency="USD")
    assert "(at most 0.5) binds" in flat(lpmdp.solve(mdp, [lpmdp.Chance("spend", within=1, max=0.5)]))
