"""lpmdp and its peers, each made ready to solve the same arrays to 1e-9 of the largest value."""

import numpy as np
from scipy import sparse

import lpmdp
from benchmarks.families import FAMILIES, Arrays
from benchmarks.measuring import Work

ACCURACY = 1e-9


def solution(arrays: Arrays, factor: float, usage: dict, bounds: dict, cross_check: bool = False) -> lpmdp.Solution:
    mdp = lpmdp.MDP.from_pairs(arrays.state, arrays.cost, arrays.matrix, measures=usage, discount_factor=factor)
    result = lpmdp.solve(mdp, [lpmdp.Limit(name, max=bound) for name, bound in bounds.items()], cross_check=cross_check)
    if result.status != "optimal":
        raise RuntimeError(result.warnings)
    return result


def binding_bounds(arrays: Arrays, factor: float, count: int) -> dict[str, float]:
    return {name: 0.8 * rate for name, rate in solution(arrays, factor, arrays.usage(count), {}).measures.items()}


def ours(arrays: Arrays, factor: float, bounds: dict, cross_check: bool = False) -> Work:
    """The present value. This uses only public names, so that any release can run it."""
    usage = arrays.usage(len(bounds))

    def work() -> object:
        return solution(arrays, factor, usage, bounds, cross_check).present_value

    return work


def sweep(arrays: Arrays) -> Work:
    """One product with the whole matrix, by SciPy on one thread: the unit in which a solve's cost is counted."""
    values = np.ones(arrays.matrix.shape[1])
    return lambda: (arrays.matrix @ values)[0]


def quantecon(arrays: Arrays, factor: float, largest: float, method: str) -> Work:
    from quantecon.markov import DiscreteDP

    reward, matrix = -arrays.cost, sparse.csr_matrix(arrays.matrix)
    # Its values are within half of epsilon.
    options = {"method": method, "epsilon": 2 * ACCURACY * largest, "max_iter": 10**6}
    return lambda: -DiscreteDP(reward, matrix, factor, arrays.state, arrays.action).solve(**options).v[0]


def mdpsolver(arrays: Arrays, factor: float, largest: float) -> Work:
    import mdpsolver

    matrix, width = arrays.matrix, int(arrays.action.max()) + 1

    def nested(entries: np.ndarray) -> list:
        rows = [row.tolist() for row in np.split(entries, matrix.indptr[1:-1])]
        return [rows[first : first + width] for first in range(0, len(rows), width)]

    lists = {"tranMatProbs": nested(matrix.data), "tranMatColumns": nested(matrix.indices)}
    rewards = (-arrays.cost).reshape(-1, width).tolist()

    def work() -> float:
        model = mdpsolver.model()
        model.mdp(discount=factor, rewards=rewards, **lists)
        model.solve(tolerance=2 * ACCURACY * largest)
        return -model.getValueVector()[0]

    return work


def storm(arrays: Arrays, factor: float, method: str) -> Work:
    """The present value. It has no discount, so each pair moves to a last state with the chance of stopping."""
    import stormpy

    pairs, states = arrays.matrix.shape
    stopping = np.append(np.full(pairs, 1 - factor), 1.0)[:, None]
    rows = sparse.hstack(
        [sparse.vstack([factor * arrays.matrix, np.zeros((1, states))]), stopping], format="csr"
    ).tocoo()
    builder = stormpy.datastructures.SparseMatrixBuilder(force_dimensions=False, has_custom_row_grouping=True)
    groups = np.append(np.searchsorted(arrays.state, np.arange(states)), pairs)
    builder.add_next_values(rows.row.tolist(), rows.col.tolist(), rows.data.tolist(), groups.tolist())
    labels = stormpy.models.StateLabeling(states + 1)
    for label, state in (("init", 0), ("done", states)):
        labels.add_label(label)
        labels.add_label_to_state(label, state)
    costs = {"cost": stormpy.models.SparseRewardModel(optional_state_action_reward_vector=[*arrays.cost.tolist(), 0.0])}
    model = stormpy.models.SparseMdp(stormpy.models.SparseModelComponents(builder.build(), labels, costs))
    (formula,), environment = stormpy.parse_properties('R{"cost"}min=? [F "done"]'), stormpy.Environment()
    solver = environment.solver().min_max()
    solver.method = getattr(stormpy.environments.MinMaxMethod, method)
    solver.precision = environment.solver().native().precision = type(solver.precision)(ACCURACY)
    return lambda: float(stormpy.model_checking(model, formula, environment=environment)[0])


def warm_up(with_peers: bool = False) -> None:
    """Import and compile once, before anything is timed."""
    for family, size in (("wear", 9000), ("components", 4)):
        arrays = FAMILIES[family](size)
        solution(arrays, 0.95, arrays.usage(1), binding_bounds(arrays, 0.95, 1), cross_check=True)
    if with_peers:
        for method in ("policy_iteration", "modified_policy_iteration"):
            quantecon(FAMILIES["wear"](100), 0.95, 1.0, method)()
