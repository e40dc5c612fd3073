"""Linear programs by SciPy, with which `verify` works figures out again apart from Pyomo and highspy."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from lpmdp.base.arrays import Floats, largest
from lpmdp.base.errors import SolverError
from lpmdp.lp.engine import FarkasRay, RawSolution, with_valid_signs
from lpmdp.lp.matrices import Matrices, Run
from lpmdp.mdp.answer import Status
from lpmdp.mdp.equations import discounted_inflow, incidence
from lpmdp.mdp.limits import Row
from lpmdp.mdp.model import MDP
from lpmdp.mdp.structure import end_components

_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def by_scipy(matrices: Matrices) -> Run:
    """It gives no ray, so a program with no solution is a failure, for the decomposition to take over."""
    matrix, lower, upper = matrices.matrix, matrices.row_lower, matrices.row_upper
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    sides = sparse.vstack([matrix[above], -matrix[below]]), np.append(upper[above], -lower[below])
    bounds = np.column_stack([matrices.lower, matrices.upper])
    for presolve in (False, True):
        options = {**_OPTIONS, "presolve": presolve}
        found = linprog(matrices.cost, *sides, matrix[equal], upper[equal], bounds, "highs-ds", options=options)
        if found.status == 0:
            duals, (of_upper, of_lower) = np.zeros(len(lower)), np.split(found.ineqlin.marginals, [above.sum()])
            duals[equal], duals[above] = found.eqlin.marginals, of_upper
            duals[below] -= of_lower
            return Run(Status.OPTIMAL, found.x, duals, found.fun)
    raise SolverError(f"SciPy could not solve the linear program: {found.message}")


class ScipyLP:
    """The whole dual linear program of `formulation`, from a cold start."""

    def __init__(self, mdp: MDP) -> None:
        self._mdp, outflow = mdp, incidence(mdp)
        flow = outflow - discounted_inflow(mdp)
        self._balance, self._right = flow, mdp.start
        if mdp.average:
            self._balance = sparse.block_array([[flow, None], [outflow * mdp.duration, flow]])
            self._right = np.append(0 * mdp.start, mdp.start)

    def minimise(self, cost: Floats, rows: Sequence[Row]) -> RawSolution | FarkasRay:
        count, spare = len(cost), (0, self._balance.shape[1] - len(cost))
        unit, scales = largest(cost) or 1.0, np.array([largest(row.amounts) or 1.0 for row in rows])
        limits = [
            (np.pad(row.amounts / scale, spare)[None], row.lower / scale, row.upper / scale)
            for row, scale in zip(rows, scales, strict=True)
        ]
        run = by_scipy(Matrices.of(np.pad(cost / unit, spare), [*limits, (self._balance, self._right, self._right)]))
        pairs, multipliers = np.flatnonzero(run.x[:count] > 0), -run.duals[: len(rows)] * unit / scales
        passage = run.x[count:] if self._mdp.average and end_components(self._mdp).count > 1 else None
        return RawSolution(pairs, run.x[pairs], with_valid_signs(rows, multipliers), passage=passage)
