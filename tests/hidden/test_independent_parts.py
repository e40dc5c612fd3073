"""The lower bound for systems of independent parts, on made-up systems and on one published system."""

import copy
import itertools
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest

import lpmdp
from benchmarks.k_out_of_n import PUBLISHED, write_system
from lpmdp.hidden.product_bound import find_product_bound
from lpmdp.hidden.product_grid import Grid
from lpmdp.hidden.product_plan import imitate_grid_policy

FACTOR = 0.3


def make_system(seed, sizes=(2, 3), coupled=False):
    """Return random parts with two jobs and two readings each, and random joint costs, all in shuffled order."""
    random = np.random.default_rng(seed)
    part_moves = [random.dirichlet(np.ones(size) / 2, (2, size)) for size in sizes]
    part_readings = [random.dirichlet(np.ones(2), (2, size)) for size in sizes]
    start = reduce(np.kron, [random.dirichlet(np.ones(size)) for size in sizes])
    moves = np.array([reduce(np.kron, jobs) for jobs in itertools.product(*part_moves)])
    reading = np.array([reduce(np.kron, jobs) for jobs in itertools.product(*part_readings)])
    cost = random.uniform(-1, 3, moves.shape[:2])
    actions, levels, readings = (random.permutation(count) for count in reading.shape)
    if coupled:
        start = random.dirichlet(np.ones(len(start)))
    return (
        moves[np.ix_(actions, levels, levels)],
        reading[np.ix_(actions, levels, readings)],
        cost[np.ix_(actions, levels)],
        start[levels],
    )


def write(path, moves, reading, cost, start, decimals=17, values="cost"):
    def text(rows):
        return "\n".join(" ".join(f"{number:.{decimals}f}" for number in row) for row in rows)

    lines = [f"discount: {FACTOR}", f"values: {values}"]
    lines += [f"{name}: {n}" for name, n in zip(("actions", "states", "observations"), reading.shape, strict=True)]
    lines.append(f"start: {text([start])}")
    for action, amounts in enumerate(cost):
        lines += [f"T: {action}", text(moves[action]), f"O: {action}", text(reading[action])]
        lines += [f"R: {action} : {level} : * : * {amount}" for level, amount in enumerate(amounts)]
    path.write_text("\n".join(lines) + "\n")
    return path


def search_tree(moves, reading, cost, start, depth):
    """Bracket the optimum by trying every action after every history, with the extreme costs after the last."""

    def least_cost(beliefs, periods):
        totals = beliefs @ cost.T
        if periods > 1:
            joint = np.einsum("bi,aij,ajo->baoj", beliefs, moves, reading)
            totals += FACTOR * least_cost(joint.reshape(-1, len(start)), periods - 1).reshape(joint.shape[:3]).sum(2)
        return totals.min(axis=1)

    head = least_cost(start[None], depth)[0]
    tail = FACTOR**depth / (1 - FACTOR)
    return head + tail * cost.min(), head + tail * cost.max()


@pytest.mark.parametrize(
    ("seed", "sizes", "depth"), [(0, (2, 3), 5), (1, (3, 3), 5), (2, (4, 2), 5), (3, (2, 2, 2), 3)]
)
def test_a_shuffled_system_agrees_with_a_search_of_every_history(tmp_path, seed, sizes, depth):
    arrays = make_system(seed, sizes)
    pomdp = lpmdp.load(write(tmp_path / "system.pomdp", *arrays)).pomdp()
    bound = find_product_bound(pomdp, 1e-3)
    least, most = search_tree(*arrays, depth)
    assert sorted(part.moves.shape[1] for part in bound.system.parts) == sorted(sizes)
    assert bound.check(pomdp).passed
    plan = imitate_grid_policy(pomdp, bound, 1e-3)
    assert least <= bound.cost <= plan.expected_cost(pomdp.cost) <= most


def test_rounded_decimals_lower_the_bound_a_little(tmp_path):
    exact, rounded = (
        find_product_bound(lpmdp.load(write(tmp_path / f"{n}.pomdp", *make_system(0), decimals=n)).pomdp(), 1e-5).cost
        for n in (17, 7)
    )
    assert exact - 1e-4 < rounded < exact


@pytest.mark.parametrize("coupling", ["start", "moves", "reading"])
def test_parts_that_depend_on_each_other_get_no_such_bound(tmp_path, coupling):
    moves, reading, cost, start = make_system(0, coupled=coupling == "start")
    if coupling == "moves":
        moves[0] = 0.9 * moves[0] + 0.1 * np.eye(len(start))
    if coupling == "reading":
        reading[0, 0] = reading[0, 0, ::-1]
    pomdp = lpmdp.load(write(tmp_path / "system.pomdp", moves, reading, cost, start)).pomdp()
    assert find_product_bound(pomdp, 1e-3) is None


def test_the_check_refuses_each_false_step(tmp_path):
    pomdp = lpmdp.load(write(tmp_path / "system.pomdp", *make_system(0))).pomdp()
    bound = find_product_bound(pomdp, 1e-3)
    first, second = bound.grids
    blind = Grid(first.points, np.roll(first.weights, 1, axis=3))
    system = bound.system
    for false in (
        replace(bound, cost=bound.cost + 0.01),
        replace(bound, cost=bound.cost + 0.01, values=bound.values + 1),
        replace(bound, cost=-100, grids=[blind, second]),
        replace(bound, cost=-100, system=replace(system, levels=0 * system.levels)),
        replace(bound, system=replace(system, jobs=1 - system.jobs)),
        replace(bound, system=replace(system, readings=0 * system.readings)),
    ):
        assert not false.check(pomdp).passed


def test_a_published_system_is_solved_and_verified(tmp_path):
    path = write_system(2, 2, tmp_path / "system.pomdp", seed=0)
    solution = lpmdp.solve(path, gap=3e-4)
    published_bound, published_cost = PUBLISHED["2-of-2"]
    assert solution.status == "optimal"
    assert published_bound < solution.bound / 0.2 < published_cost + 5e-4

    saved = solution.to_dict()
    assert lpmdp.verify(path, saved).checks["independent_parts"]["verdict"] == "passed"
    for name, false in (("cost", published_cost + 0.01), ("levels", [[0] * 9] * 2), ("jobs", [[7] * 9] * 2)):
        edited = copy.deepcopy(saved)
        edited["proof"]["product_bound"][name] = false
        with pytest.raises(lpmdp.LpmdpError):
            lpmdp.verify(path, edited)


def test_rewards_give_the_same_bound_with_the_other_sign(tmp_path):
    moves, reading, cost, start = make_system(1)
    costs = lpmdp.solve(write(tmp_path / "costs.pomdp", moves, reading, cost, start), gap=0.05)
    rewards = lpmdp.solve(write(tmp_path / "rewards.pomdp", moves, reading, -cost, start, values="reward"), gap=0.05)
    assert costs.bound >= costs.checks["independent_parts"]["bound"]
    assert rewards.bound == pytest.approx(-costs.bound)
