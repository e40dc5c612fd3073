"""The quick methods of the belief refinement, each against a plain one that shares none of its code."""

import numpy as np
import pytest
from scipy.optimize import linprog

from lpmdp.base import clock
from lpmdp.dp import sweeps
from lpmdp.dp.evaluation import Evaluator
from lpmdp.hidden import interpolation
from lpmdp.hidden.beliefs import BeliefSet
from lpmdp.hidden.controller import Controller, controller_chain
from lpmdp.hidden.improvement import back_up, build_memoryless_controller, grow_controller
from lpmdp.hidden.refinement import Refinement
from lpmdp.hidden.tightening import ValuedBeliefs, tighten_points
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.objective import Objective
from lpmdp.mdp.pomdp import POMDP

DISCOUNT = 0.8
LEVELS = 5
ACTIONS = 6
READINGS = 4


def made_up_pomdp(seed):
    """Return a random POMDP, in which the first action gives only one reading and the last never gives that one."""
    random = np.random.default_rng(seed)
    reading = random.dirichlet(np.full(READINGS, 0.5), (ACTIONS, LEVELS))
    reading[0, :, 1:] = 0
    reading[-1, :, 0] = 0
    return POMDP(
        levels=[str(level) for level in range(LEVELS)],
        actions=Labels.numbered("action", ACTIONS),
        readings=[str(each) for each in range(READINGS)],
        moves=DISCOUNT * random.dirichlet(np.full(LEVELS, 0.3), (ACTIONS, LEVELS)),
        reading=reading / reading.sum(axis=2, keepdims=True),
        cost=random.random((ACTIONS, LEVELS)),
        measures={},
        duration=np.ones((ACTIONS, LEVELS)),
        group=np.zeros(LEVELS, dtype=int),
        allowed=np.ones((ACTIONS, LEVELS), dtype=bool),
        starts=np.full((1, LEVELS), 1 / LEVELS),
        objective=Objective(discount_factor=DISCOUNT),
        rate_factor=1 - DISCOUNT,
    )


def iterate_controller_values(pomdp, controller):
    values = np.zeros((len(controller), LEVELS))
    action = controller.action
    for _ in range(150):
        following = np.einsum(
            "nij,njo,noj->ni", pomdp.moves[action], pomdp.reading[action], values[controller.successor]
        )
        values = pomdp.cost[action] + following
    return values


@pytest.mark.parametrize("threshold", [0, np.inf], ids=["compiled", "arrays"])
@pytest.mark.parametrize("is_degenerate", [False, True])
def test_interpolation_reaches_the_optimum_of_each_linear_program(monkeypatch, threshold, is_degenerate):
    """Beliefs that span a small subspace, as those after one reading do, make the programs degenerate."""
    monkeypatch.setattr(interpolation, "_WORTH_COMPILING", threshold)
    random = np.random.default_rng(1)
    size = 16
    drawn = random.dirichlet(np.full(size, 0.7), 180)
    if is_degenerate:
        drawn = random.dirichlet(np.ones(5), 180) @ drawn[:5]
    drawn[::3, :4] = 0
    drawn /= drawn.sum(axis=1, keepdims=True)
    beliefs = drawn[:12]
    points = np.vstack([np.eye(size), drawn[12:]])
    values = np.sqrt(points) @ random.uniform(1, 2, size)

    basis, weights = interpolation.interpolate(beliefs, points, values, np.arange(len(points)))

    remainder = beliefs - np.einsum("bk,bki->bi", weights, points[basis])
    assert weights.min() >= 0
    assert remainder.min() >= -1e-12
    optima = [-linprog(-values, A_eq=points.T, b_eq=belief).fun for belief in beliefs]
    assert (weights * values[basis]).sum(axis=1) + remainder @ values[:size] == pytest.approx(optima, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_backup_equals_the_sum_over_readings_written_out(seed):
    pomdp = made_up_pomdp(seed)
    random = np.random.default_rng(seed)
    beliefs = np.vstack([random.dirichlet(np.ones(LEVELS), 10), np.eye(LEVELS)])
    alphas = random.random((7, LEVELS))
    after = np.einsum("bi,aij,ajo,nj->baon", beliefs, pomdp.moves, pomdp.reading, alphas)
    expected = (beliefs @ pomdp.cost.T + after.min(axis=3).sum(axis=2)).min(axis=1)
    _, vectors = back_up(pomdp, pomdp.cost, beliefs, alphas)
    assert (vectors * beliefs).sum(axis=1) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(3))
def test_tightening_some_pairs_finds_the_optimum_of_the_whole_belief_mdp(seed):
    pomdp = made_up_pomdp(seed)
    beliefs, _ = BeliefSet.initial(pomdp).with_points(np.random.default_rng(seed).dirichlet(np.ones(LEVELS), 30))
    every_point = np.arange(len(beliefs.points))
    valued = ValuedBeliefs(beliefs, np.zeros(len(every_point)))
    for _ in range(2):
        valued = tighten_points(valued, pomdp.cost, every_point, every_point, np.zeros(0, dtype=int))

    mdp = valued.beliefs.mdp
    values = np.zeros(mdp.state_count)
    for _ in range(150):
        q_values = (mdp.cost + DISCOUNT * mdp.kernel.expect(values)).reshape(-1, ACTIONS)
        values = q_values.min(axis=1)
    assert valued.beliefs.check().passed
    assert len(valued.beliefs.combinations.source) > 0
    assert valued.values == pytest.approx(values, rel=1e-6)
    assert valued.beliefs.q_values(pomdp.cost, values) == pytest.approx(q_values)


def test_a_grown_controller_has_its_stated_cost_and_nears_the_lower_bound():
    pomdp = made_up_pomdp(0)
    plan = build_memoryless_controller(pomdp, pomdp.cost, np.ones(LEVELS), np.zeros(LEVELS))
    for size in (10, 20, 40):
        plan = grow_controller(pomdp, plan, size)
    cost = (iterate_controller_values(pomdp, plan.controller) @ pomdp.starts[0]).min()
    bound = Refinement(pomdp, [], 0.005).run(shrink=False).bound.dual_objective
    assert plan.expected_cost(pomdp.cost) == pytest.approx(cost)
    assert bound - 1e-9 <= cost <= 1.01 * bound


def test_a_short_time_limit_is_not_spent_on_compiling():
    pomdp = made_up_pomdp(0)
    random = np.random.default_rng(0)
    count = 1500
    successor = random.integers(count, size=(count, READINGS))
    controller = Controller(random.integers(ACTIONS, size=count), successor, np.zeros(count, int), np.eye(1, count))
    with clock.limited_to(40):
        chain = controller_chain(pomdp, controller)
    assert chain.kernel.work > sweeps._WORTH_COMPILING
    assert not Evaluator(chain).is_compiled
