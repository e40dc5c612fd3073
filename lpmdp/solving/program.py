"""The dual linear program, open to the user's own Pyomo rows and variables."""

import time
from dataclasses import replace
from functools import partial

import numpy as np
from pyomo.core.expr import ExpressionBase as Expression

from lpmdp.base import clock
from lpmdp.base.errors import InfeasibleError, SolverError
from lpmdp.base.words import listed
from lpmdp.lp.compiling import Matrices, compiled
from lpmdp.lp.formulation import dual_lp, rate
from lpmdp.lp.full_lp import set_policy_basis
from lpmdp.lp.highs import Highs, Run
from lpmdp.lp.optimiser import Optimiser
from lpmdp.lp.ranging import price_ranges
from lpmdp.lp.user_lp import UserLP, row_name
from lpmdp.mdp.answer import Method, Status, Stop
from lpmdp.mdp.check import Check
from lpmdp.mdp.limits import Row, measure_row
from lpmdp.problems.common.protocols import Choice, ChoiceValues
from lpmdp.problems.loading.kinds import Model
from lpmdp.solving.conflict import explain
from lpmdp.solving.context import Constraints, Context
from lpmdp.solving.results.findings import Findings, PostOptimality
from lpmdp.solving.results.infeasible import Infeasible
from lpmdp.solving.results.solution import Solution
from lpmdp.solving.solve import accepted, standard_checks


def formulate(model: Model, constraints: Constraints = ()) -> "Program":
    """The dual linear program as a Pyomo model, to read, to add to, and to solve.

    Parameters
    ----------
    model : problem, MDP, path or str
        What to solve. Text is a model file's path, or the name of a bundled model.
    constraints : iterable of Limit, Forbid, Force or str
        Limits and rules beside those of the model, such as ``Budget(600)`` or ``"failures<=0.01"``.

    Returns
    -------
    Program
        With `model`, `rate(measure)` and `solve()`.

    Examples
    --------
    >>> import pyomo.environ as pyomo
    >>> program = lpmdp.formulate("forklift")
    >>> program.model.crew = pyomo.Constraint(expr=program.rate("downtime") <= 0.0048)
    >>> round(program.solve().cost_rate, 2)
    1531.94
    """
    return Program(Context.of(model, constraints))


def proposed(context: Context) -> ChoiceValues:
    """The values that a kind's search proposes under the limits, or None for a kind that has no search."""
    if (choice := context.problem.choose(context) if context.problem.searches else Choice()) is None:
        raise explain(context).as_error()
    return choice.values


class Program:
    """`model` is a plain Pyomo ConcreteModel, and `model.x[state, action]` is the occupation measure."""

    def __init__(self, context: Context) -> None:
        warning = "The continuous choices were made before your own rows were added, and do not heed them."
        self._context = context
        self._choice = Choice(proposed(context), warnings=[warning] if context.problem.searches else [])
        self._mdp = context.mdp(self._choice.values)
        self._formulation = dual_lp(self._mdp, context.rows(self._mdp))
        self.model = self._formulation.model

    def __repr__(self) -> str:
        return f"<Program of {self._context.problem.title}: {self._mdp.pair_count:,} columns>"

    def rate(self, measure: str) -> Expression:
        """A Pyomo expression for the rate of a measure, or of `"cost"`, per time unit."""
        mdp = self._mdp
        is_cost = measure in ("cost", "cost_rate") and measure not in mdp.measures
        return rate(Row(mdp.cost, mdp.to_rate) if is_cost else measure_row(mdp, measure), self._formulation.x)

    def solve(self, *, time_limit: float | None = None, cross_check: bool = True) -> Solution:
        """Solve the model as it now stands. Its variables then hold their values."""
        began, formulation = time.perf_counter(), self._formulation
        try:
            matrices = compiled(self.model)
        except InfeasibleError as error:
            raise Infeasible(self._context, [str(error)], []).as_error() from None
        with clock.limited_to(time_limit):
            highs, search = Highs(matrices), None
            if matrices.integer.any():
                search = self._feasible(highs.solve(), matrices)
                whole = np.round(search.x)
                lower, upper = (np.where(matrices.integer, whole, ends) for ends in (matrices.lower, matrices.upper))
                highs = Highs(replace(matrices, lower=lower, upper=upper, integer=np.zeros_like(matrices.integer)))
        with clock.limited_to(None if search else time_limit):
            set_policy_basis(highs, matrices, formulation, Optimiser(self._mdp).free.pairs)
            run = self._feasible(highs.solve(), matrices, needs_duals=True)
        for variable, value in zip(matrices.variables, run.x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        return Solution(accepted(self._findings(UserLP(formulation, matrices, run), search, cross_check, began)))

    def _feasible(self, run: Run, matrices: Matrices, needs_duals: bool = False) -> Run:
        if run.status is Status.INFEASIBLE:
            involved = np.flatnonzero(run.duals) if len(run.duals) else range(len(matrices.constraints))
            names = [name for at in involved if (name := row_name(self._formulation, matrices.constraints[at]))]
            says = f"No policy meets these rows of the model together: {listed(names)}."
            raise Infeasible(self._context, [says], names, _method=Method.LP if needs_duals else Method.MILP).as_error()
        if not len(run.x) or (needs_duals and run.status is Status.STOPPED):
            raise SolverError("The time limit came before any solution was found. Allow more time.")
        return run

    def _findings(self, solved: UserLP, search: Run | None, cross_check: bool, began: float) -> Findings:
        optimum, sign, offset = solved.optimum, self._mdp.sign, solved.matrices.offset
        checks = standard_checks(optimum, time.perf_counter() - began, cross_check) | {"own_model": solved.check()}
        if search:
            done = search.status is Status.OPTIMAL
            says = "HiGHS's branch and bound found no better whole numbers; the other checks take these as given"
            checks["integer_search"] = Check(done, says if done else "it was stopped by the time limit")
            optimum = replace(optimum, method=Method.MILP, stopped=optimum.stopped if done else Stop.TIME_LIMIT)
        record = {
            "objective": sign * (float(solved.matrices.cost @ solved.point) + offset),
            "bound": sign * ((search or solved.run).bound + offset),
            "variables": solved.variables(),
            "duals": {} if search else solved.duals(),
        }
        # A range that left out some row or variable of the user's would be too wide or too narrow.
        whole = not record["variables"] and not optimum.stopped and len(optimum.rows) == len(solved.duals())
        post_optimality = PostOptimality(ranges=partial(price_ranges, optimum) if whole else None)
        return Findings(self._context, optimum, self._choice, checks, post_optimality, own_model=record)
