"""lpmdp and its peers, each made ready to solve the same arrays to 1e-9 of the largest value."""

import highspy
import numpy as np
from scipy import sparse

import lpmdp
from benchmarks.families import Arrays
from benchmarks.measuring import Work

ACCURACY = 1e-9


def solution(arrays: Arrays, factor: float, usage: dict, bounds: dict, cross_check: bool = False) -> lpmdp.Solution:
    mdp = lpmdp.MDP.from_pairs(arrays.state, arrays.cost, arrays.matrix, measures=usage, discount_factor=factor)
    result = lpmdp.solve(mdp, [lpmdp.Limit(name, max=bound) for name, bound in bounds.items()], cross_check=cross_check)
    if result.status != "optimal":
        raise RuntimeError(result.warnings)
    return result


def ours(arrays: Arrays, factor: float, bounds: dict, cross_check: bool = False) -> Work:
    """The values; with limits, the present value and how many of them bind."""
    usage = arrays.usage(len(bounds))

    def work() -> object:
        result = solution(arrays, factor, usage, bounds, cross_check)
        return (
            (result.present_value, np.count_nonzero(result._found.optimum.multipliers))
            if bounds
            else result._found.plan.state_values
        )

    return work


def quantecon(arrays: Arrays, factor: float, largest: float, method: str) -> Work:
    from quantecon.markov import DiscreteDP

    reward, matrix = -arrays.cost, sparse.csr_matrix(arrays.matrix)
    # Its values are within half of epsilon.
    options = {"method": method, "epsilon": 2 * ACCURACY * largest, "max_iter": 10**6}
    return lambda: -DiscreteDP(reward, matrix, factor, arrays.state, arrays.action).solve(**options).v


def mdpsolver(arrays: Arrays, factor: float, largest: float) -> Work:
    import mdpsolver

    matrix, width = arrays.matrix, int(arrays.action.max()) + 1

    def nested(entries: np.ndarray) -> list:
        rows = [row.tolist() for row in np.split(entries, matrix.indptr[1:-1])]
        return [rows[first : first + width] for first in range(0, len(rows), width)]

    lists = {"tranMatProbs": nested(matrix.data), "tranMatColumns": nested(matrix.indices)}
    rewards = (-arrays.cost).reshape(-1, width).tolist()

    def work() -> np.ndarray:
        model = mdpsolver.model()
        model.mdp(discount=factor, rewards=rewards, **lists)
        model.solve(tolerance=2 * ACCURACY * largest)
        return -np.array(model.getValueVector())

    return work


def highs(arrays: Arrays, factor: float, bounds: dict, method: str) -> Work:
    """The present value from the whole program, at HiGHS's default tolerances; or None if it finds no optimum."""
    pairs, states = arrays.matrix.shape
    own = sparse.csr_array((np.ones(pairs), (arrays.state, np.arange(pairs))), shape=(states, pairs))
    usage = [sparse.csr_array(each[None]) for each in arrays.usage(len(bounds)).values()]
    matrix, start = sparse.vstack([own - factor * arrays.matrix.T, *usage], format="csc"), np.eye(1, states)[0]
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = arrays.cost, np.zeros(pairs), np.full(pairs, np.inf)
    lp.row_lower_ = np.append(start, np.full(len(bounds), -np.inf))
    lp.row_upper_ = np.append(start, np.array(list(bounds.values())) / (1 - factor))
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data

    def work() -> float | None:
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("solver", method)
        solver.passModel(lp)
        solver.run()
        return solver.getObjectiveValue() if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal else None

    return work


def warm_up() -> None:
    """Import and compile once, before any process is forked. HiGHS is left alone, as its threads would not follow."""
    import mdpsolver  # noqa: F401

    import lpmdp.lp.decomposition  # noqa: F401
    from benchmarks.families import wear

    solution(wear(3000), 0.95, {}, {}, cross_check=True)
    for method in ("policy_iteration", "modified_policy_iteration"):
        quantecon(wear(100), 0.95, 1.0, method)()
