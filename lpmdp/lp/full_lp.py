"""The whole dual linear program in a solver, started from a policy's basis."""

from collections.abc import Sequence

import numpy as np

from lpmdp.base.arrays import Floats, Ints, largest
from lpmdp.base.errors import InfeasibleError, InputError, SolverError
from lpmdp.lp.compiling import compiled
from lpmdp.lp.engine import FarkasRay, OutOfTime, RawSolution, with_valid_signs
from lpmdp.lp.formulation import Formulation
from lpmdp.lp.matrices import Matrices
from lpmdp.lp.solvers import Driver, driver
from lpmdp.mdp.answer import HIGHS, Status
from lpmdp.mdp.limits import Row
from lpmdp.mdp.structure import closed_classes


class FullLP:
    def __init__(self, formulation: Formulation, policy: Ints | None, solver: str = HIGHS) -> None:
        """With no `policy` the simplex method starts cold, which is slow on all but small models."""
        try:
            matrices = compiled(formulation.model)
        except InfeasibleError as error:
            raise SolverError(str(error)) from None
        self._x, self._y = matrices.positions(formulation.x), matrices.positions(formulation.y)
        self._limits = matrices.positions(formulation.limits)
        self._columns = len(matrices.cost)
        self._driver = driver(solver, matrices)
        self._typical = np.arange(formulation.mdp.pair_count) if policy is None else policy
        self.pivots = 0
        if policy is not None:
            set_policy_basis(self._driver, matrices, formulation, policy)

    def minimise(self, cost: Floats, rows: Sequence[Row]) -> RawSolution | FarkasRay:
        objective = np.zeros(self._columns)
        objective[self._x] = cost
        # A prohibitive cost on some pair must not push the ordinary ones under the tolerance.
        self._driver.set_cost(objective, max(largest(cost[self._typical]), 1e-4 * largest(cost)))
        for row, position in zip(rows, self._limits.tolist(), strict=True):
            if position >= 0:
                self._driver.set_bounds(position, *sorted((row.factor * row.lower, row.factor * row.upper)))
            elif not row.lower <= 0 <= row.upper:  # the measure is 0 on every pair
                return FarkasRay(np.array([(other is row) * (1.0 if row.upper < 0 else -1.0) for other in rows]))
        try:
            run = self._driver.solve()
        except InputError:  # the occupations are bounded, so only rounding can have made it seem otherwise
            raise SolverError("It found the program unbounded, which it cannot be.") from None
        self.pivots += run.pivots
        if run.status is Status.STOPPED:
            raise OutOfTime
        if not len(run.duals):
            raise SolverError("It found the limits infeasible, but gave no proof.")
        duals = np.where(self._limits >= 0, run.duals[self._limits], 0.0)
        multipliers = with_valid_signs(rows, -duals * np.array([row.factor for row in rows]))
        if run.status is Status.INFEASIBLE:
            return FarkasRay(multipliers)
        occupation = run.x[self._x]
        pairs = np.flatnonzero(occupation > 0)
        passage = np.where(self._y >= 0, run.x[self._y], 0.0) if len(self._y) else None
        return RawSolution(pairs, occupation[pairs], multipliers, passage=passage)


def set_policy_basis(solver: Driver, matrices: Matrices, formulation: Formulation, policy: Ints) -> None:
    """A policy's pairs are a basis, with the slacks of the limits and of any row that the others imply."""
    mdp, model = formulation.mdp, formulation.model
    columns = [formulation.x[pair] for pair in policy]
    balance = list(model.balance.values())
    binding = balance + (list(model.time.values()) if mdp.average else [])
    if mdp.average:
        classes = closed_classes(mdp.kernel.take(policy).matrix())
        anchors = {int(np.argmax(classes == each)) for each in range(classes.max() + 1)}
        binding = [row for state, row in enumerate(binding) if state not in anchors]
        if formulation.y:
            columns += [formulation.y[pair] for state, pair in enumerate(policy) if state not in anchors]
    basic, tight = matrices.positions(columns), matrices.positions(binding)
    slack = np.ones(len(matrices.constraints), dtype=bool)
    slack[tight[tight >= 0]] = False
    solver.set_basis(basic[basic >= 0], slack)
