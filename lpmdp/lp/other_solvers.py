"""Any solver that Pyomo knows, driven as HiGHS is. Nothing that it says is trusted."""

import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyomo
from pyomo.opt import TerminationCondition
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints, inner, largest
from lpmdp.base.errors import InputError, SolverError
from lpmdp.base.words import listed, quoted
from lpmdp.lp.formulation import row_of, weighted
from lpmdp.lp.matrices import Matrices, Run
from lpmdp.mdp.answer import Status

_LINEAR_SOLVERS = (
    *("highs", "appsi_highs", "glpk", "cbc", "gurobi", "gurobi_direct", "gurobi_persistent", "cplex", "cplex_direct"),
    *("xpress", "xpress_direct", "mosek", "mosek_direct", "scip", "scip_direct", "ipopt"),
)
_SOLVED = (TerminationCondition.optimal, TerminationCondition.locallyOptimal, TerminationCondition.globallyOptimal)
_STOPPED = (TerminationCondition.maxTimeLimit, TerminationCondition.feasible)
# Each calls the relative gap at which an integer search may stop by its own name.
_GAPS = {
    "gurobi": "MIPGap",
    "cplex": "mip_tolerances_mipgap",
    "cbc": "ratioGap",
    "xpress": "miprelstop",
    "highs": "mip_rel_gap",
}


def require_installed(name: str) -> None:
    if not _is_installed(name):
        fault = "is not installed" if name in pyomo.SolverFactory else "is not one that Pyomo knows"
        installed = listed(quoted(each) for each in _LINEAR_SOLVERS if _is_installed(each))
        raise InputError(f"the solver {quoted(name)} {fault}. Those that are installed: {installed}.")


def _is_installed(name: str) -> bool:
    try:
        return name in pyomo.SolverFactory and bool(pyomo.SolverFactory(name).available(exception_flag=False))
    except Exception:  # each interface fails in its own way
        return False


class OtherSolver:
    """It gets the program as HiGHS would, scaled and with any big M cut down, as a Pyomo model."""

    def __init__(self, name: str, matrices: Matrices, row_scale: Floats | None, cost_scale: float | None) -> None:
        scale = abs(matrices.matrix).max(axis=1).toarray() if row_scale is None else row_scale
        self._name, self._row_scale = name, np.where(scale > 0, scale, 1.0)
        self._matrices = replace(matrices, row_lower=matrices.row_lower.copy(), row_upper=matrices.row_upper.copy())
        self.set_cost(matrices.cost, cost_scale)

    def set_cost(self, cost: Floats, scale: float | None = None) -> None:
        self._matrices, self._cost_scale = replace(self._matrices, cost=cost), scale or largest(cost) or 1.0

    def set_bounds(self, row: int, lower: float, upper: float) -> None:
        self._matrices.row_lower[row], self._matrices.row_upper[row] = lower, upper

    def set_basis(self, basic_columns: Ints, basic_rows: Bools) -> None:
        """Pyomo has no way to pass one on."""

    def offer(self, x: Floats) -> None:
        """It searches from its own start."""

    def solve(self) -> Run:
        model, solver, nothing = self._model(), pyomo.SolverFactory(self._name), np.zeros(0)
        is_integer, seconds = self._matrices.integer.any(), clock.seconds_left()
        if is_integer and (gap := next((option for name, option in _GAPS.items() if name in self._name), None)):
            solver.options[gap] = 1e-9
        try:
            if self._name.endswith("_persistent"):
                solver.set_instance(model)
            results = solver.solve(
                model, load_solutions=False, **({"timelimit": math.ceil(seconds)} if seconds < math.inf else {})
            )
            ending = results.solver.termination_condition
            if len(results.solution) and ending in (*_SOLVED, *_STOPPED):
                model.solutions.load_from(results)
        except Exception as error:  # each interface raises its own
            raise SolverError(
                f"The solver {quoted(self._name)} failed: {' '.join(str(error).split()).rstrip('.')}."
            ) from error
        if ending == TerminationCondition.unbounded:
            raise InputError("The linear program is unbounded. Bound the variables that you added.")
        if ending in (TerminationCondition.infeasible, TerminationCondition.infeasibleOrUnbounded):
            return Run(Status.INFEASIBLE, nothing, nothing, np.inf)
        if ending not in (*_SOLVED, *_STOPPED):
            raise SolverError(f"The solver {quoted(self._name)} ended with no answer: {ending}.")
        if not len(results.solution):
            return Run(Status.STOPPED, nothing, nothing, -np.inf)
        x = np.array([each.value or 0.0 for each in model.x.values()], dtype=float)
        duals = np.zeros(len(self._row_scale))
        for (row, _), constraint in model.row.items() if not is_integer else ():
            duals[row] += model.dual.get(constraint) or 0.0
        solved = ending in _SOLVED
        bound = inner(self._matrices.cost, x) if solved else -np.inf
        return Run(Status.OPTIMAL if solved else Status.STOPPED, x, duals * self._cost_scale / self._row_scale, bound)

    def _model(self) -> pyomo.ConcreteModel:
        """A row with two bounds is two rows, since not every interface gives the dual of a range."""
        matrices, model = self._matrices, pyomo.ConcreteModel(name="lpmdp")
        model.x = pyomo.Var(
            range(len(matrices.cost)),
            domain=lambda _, j: pyomo.Integers if matrices.integer[j] else pyomo.Reals,
            bounds=lambda _, j: (float(matrices.lower[j]), float(matrices.upper[j])),
        )
        x, scaled = list(model.x.values()), sparse.csr_array(sparse.diags_array(1 / self._row_scale) @ matrices.matrix)
        scaled.data[np.abs(scaled.data) < (1e-9 if matrices.integer.any() else 1e-12)] = 0  # as HiGHS drops them
        scaled.eliminate_zeros()
        model.cost = pyomo.Objective(expr=weighted(matrices.cost / self._cost_scale, x))
        model.row = pyomo.Constraint(pyomo.Any)
        for row, (lower, upper) in enumerate(
            (np.array([matrices.row_lower, matrices.row_upper]) / self._row_scale).T.tolist()
        ):
            if lower == upper:
                model.row[row, "at"] = row_of(scaled, row, x) == lower
            if lower < upper < 1e20:
                model.row[row, "under"] = row_of(scaled, row, x) <= upper
            if upper > lower > -1e20:
                model.row[row, "over"] = row_of(scaled, row, x) >= lower
        if not matrices.integer.any():
            model.dual = pyomo.Suffix(direction=pyomo.Suffix.IMPORT)
        return model
