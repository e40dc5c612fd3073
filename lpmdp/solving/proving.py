"""An optimum with its certificate: from floating point, or where that falls short on a small model, from fractions."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats
from lpmdp.base.errors import SolverError
from lpmdp.checks.certificate import certify, certify_infeasible, suits_fractions
from lpmdp.dp.evaluation import FINE_ACCURACY, Evaluator
from lpmdp.dp.policy_iteration import GreedyPolicy, Oracle, policy_iteration
from lpmdp.lp.optimiser import Optimiser
from lpmdp.lp.stationary import nearly_stationary
from lpmdp.mdp.answer import FRACTIONS, FarkasCertificate, Method, Optimum, Policy, Stop
from lpmdp.mdp.check import TOLERANCE, Check
from lpmdp.mdp.limits import Row, lagrangian_cost
from lpmdp.mdp.model import MDP, Values

# A limit that is missed by more than rounding may hide a far dearer optimum.
_ROUNDING = 1e-12


def proven(optimiser: Optimiser, rows: Sequence[Row] | None = None) -> tuple[Optimum | FarkasCertificate, Check]:
    """Under the optimiser's rows, or the same with other bounds. The check may have failed."""
    rows = optimiser.rows if rows is None else rows
    small, answer = suits_fractions(optimiser.mdp), None
    try:
        answer = optimiser.solve(rows)
        check = _certified(answer)
        if not small or _is_settled(answer, check):
            return answer, check
    except SolverError:
        if not small:
            raise
    if (exact := _in_fractions(optimiser.mdp, rows, answer)) is not None:
        return exact, _certified(exact)
    if isinstance(answer, Optimum) and clock.out_of_time():
        return replace(answer, stopped=Stop.TIME_LIMIT), check
    if answer is None:
        raise SolverError(
            "Rounding defeated the solver, and the model could not be solved in fractions. Lower its largest costs."
        )
    return answer, check


def _certified(answer: Optimum | FarkasCertificate) -> Check:
    return certify(answer, Oracle()) if isinstance(answer, Optimum) else certify_infeasible(answer, Oracle())


def _is_settled(answer: Optimum | FarkasCertificate, check: Check) -> bool:
    if isinstance(answer, FarkasCertificate):
        return check.passed
    within = all(answer.plan.excess(row) <= _ROUNDING for row in answer.rows)
    return answer.stopped is Stop.TIME_LIMIT or (check.passed and within and not answer.stopped)


def _in_fractions(
    mdp: MDP, rows: Sequence[Row], rounded: Optimum | FarkasCertificate | None
) -> Optimum | FarkasCertificate | None:
    """The dual linear program again, by the simplex method in fractions, from the basis of the rounded answer."""
    from lpmdp.checks.exact_policy import ExactPolicy
    from lpmdp.checks.exact_program import ExactProgram
    from lpmdp.checks.fractions import as_float, fractions_of

    first = rounded.plan.policy if isinstance(rounded, Optimum) else Policy.of(mdp.argmin_by_state(mdp.cost))
    program = ExactProgram(mdp, fractions_of(mdp, rows, None))
    if (vertex := program.solve(first, rounded.multipliers if rounded else np.zeros(len(rows)), lenient=True)) is None:
        return None
    exact = program.multipliers(vertex, len(rows))
    if vertex.x is None:
        ray = np.array([as_float(each / max(map(abs, exact))) for each in exact])
        values = _best_at(mdp, lagrangian_cost(np.zeros(mdp.pair_count), rows, ray)).values
        return FarkasCertificate(mdp, rows, ray, values, Method.LP)
    multipliers = np.array([*map(as_float, exact)])
    best = _best_at(mdp, lagrangian_cost(mdp.cost, rows, multipliers))
    plan = ExactPolicy(mdp, program.data, program.policy(vertex.x, Policy.of(best.pairs))).evaluated()
    least, values = as_float(program.least(vertex)), best.values if rows else plan.values
    lagrangian = as_float(program.data.from_start(program.least_values(vertex)))
    if not math.isclose(mdp.start_value(values), lagrangian, rel_tol=1e-12):
        by_state = np.array([*map(as_float, program.least_values(vertex))])
        values = Values(by_state, values.relative) if mdp.average else Values(0.0, by_state)
    optimum = Optimum(plan, rows, multipliers, values, Method.LP, solver=FRACTIONS)
    if math.isclose(plan.cost, least, rel_tol=TOLERANCE) and all(plan.excess(row) <= TOLERANCE for row in rows):
        return optimum
    return nearly_stationary(optimum) if mdp.average and rows else optimum


def _best_at(mdp: MDP, cost: Floats) -> GreedyPolicy:
    """As near as floating point comes. It only chooses the actions of states that the optimum never reaches."""
    try:
        return policy_iteration(Evaluator(mdp, FINE_ACCURACY), cost)
    except SolverError:
        return GreedyPolicy(mdp.argmin_by_state(cost), Values(0.0, np.zeros(mdp.state_count)), finished=False)
