"""The dual linear program, open to the user's own Pyomo rows and variables."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lpmdp.base import clock
from lpmdp.base.errors import InfeasibleError, SolverError
from lpmdp.base.words import listed
from lpmdp.lp.compiling import Matrices, compiled
from lpmdp.lp.edited import EditedProgram, row_name
from lpmdp.lp.engine import OUT_OF_TIME
from lpmdp.lp.formulation import dual_lp, rate
from lpmdp.lp.highs import Highs, Run, Status
from lpmdp.lp.optimiser import Optimiser
from lpmdp.lp.ranging import price_ranges
from lpmdp.lp.whole import set_policy_basis
from lpmdp.mdp.check import Check
from lpmdp.mdp.limits import Row, measure_row
from lpmdp.problems.kinds import Model
from lpmdp.problems.task import Choice
from lpmdp.solving.conflict import explain
from lpmdp.solving.infeasible import Infeasible
from lpmdp.solving.job import Job
from lpmdp.solving.request import Constraints, Request
from lpmdp.solving.solution import Sidelights, Solution
from lpmdp.solving.solve import accepted, standard_checks


def formulate(model: Model, constraints: Constraints = ()) -> "Program":
    """The problem's dual linear program, to read, to add to, and to solve."""
    return Program(Request.of(model, constraints))


def proposed(request: Request) -> Any:
    """The values that a kind's search proposes under the limits, or None for a kind that has no search."""
    if not request.problem.searches:
        return None
    job = Job(request, request.limits)
    if (attempt := job.run()).optimiser is None:
        raise explain(job, attempt).as_error()
    return attempt.choice.values


class Program:
    """`model` is a plain Pyomo ConcreteModel, and `model.x[state, action]` is the occupation measure."""

    def __init__(self, request: Request) -> None:
        warning = "The continuous choices were made before your own rows were added, and do not heed them."
        self._request = request
        self._choice = Choice(proposed(request), warnings=[warning] * request.problem.searches)
        self._mdp = request.mdp(self._choice.values)
        self._formulation = dual_lp(self._mdp, request.rows(self._mdp))
        self.model = self._formulation.model

    def __repr__(self) -> str:
        return f"<Program of {self._request.problem.title}: {self._mdp.pair_count:,} columns>"

    def rate(self, measure: str) -> Any:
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
            raise Infeasible(self._request, [str(error)], []).as_error() from None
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
        return accepted(self._solution(EditedProgram(formulation, matrices, run), search, cross_check, began))

    def _feasible(self, run: Run, matrices: Matrices, needs_duals: bool = False) -> Run:
        if run.status is Status.INFEASIBLE:
            involved = np.flatnonzero(run.duals) if len(run.duals) else range(len(matrices.constraints))
            names = [name for at in involved if (name := row_name(self._formulation, matrices.constraints[at]))]
            says = f"No policy meets these rows of the model together: {listed(names)}."
            raise Infeasible(self._request, [says], names, method="lp" if needs_duals else "milp").as_error()
        if not len(run.x) or (needs_duals and run.status is Status.STOPPED):
            raise SolverError("The time limit came before any solution was found. Allow more time.")
        return run

    def _solution(self, solved: EditedProgram, search: Run | None, cross_check: bool, began: float) -> Solution:
        optimum, sign, offset = solved.optimum, self._mdp.sign, solved.matrices.offset
        checks = standard_checks(optimum, time.perf_counter() - began, cross_check) | {"own_model": solved.check()}
        if search:
            done = search.status is Status.OPTIMAL
            says = "HiGHS's branch and bound found no better whole numbers; the other checks take these as given"
            checks["integer_search"] = Check(done, says if done else "it was stopped by the time limit")
            optimum = replace(optimum, method="milp", stopped=optimum.stopped if done else OUT_OF_TIME)
        record = {
            "objective": sign * (float(solved.matrices.cost @ solved.point) + offset),
            "bound": sign * ((search or solved.run).bound + offset),
            "variables": solved.variables(),
            "duals": {} if search else solved.duals(),
        }
        # A range that left out some row or variable of the user's would be too wide or too narrow.
        whole = not record["variables"] and not optimum.stopped and len(optimum.rows) == len(solved.duals())
        sidelights = Sidelights(ranges=partial(price_ranges, optimum) if whole else None)
        return Solution(self._request, optimum, self._choice, checks, sidelights, {"own_model": record})
