"""The one way through: choose, build, solve, check."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

from lpmdp.base import clock
from lpmdp.base.errors import InputError, SolverError
from lpmdp.base.words import figure
from lpmdp.checks import cross_check as second_opinion
from lpmdp.checks.certificate import certify
from lpmdp.lp.engine import OUT_OF_TIME
from lpmdp.lp.optimiser import Optimiser
from lpmdp.lp.ranging import price_ranges
from lpmdp.mdp.answer import Optimum
from lpmdp.mdp.check import Check
from lpmdp.mdp.limits import priced_bounds
from lpmdp.problems.kinds import Model
from lpmdp.problems.search import SEARCH_TOLERANCE
from lpmdp.problems.task import Choice
from lpmdp.solving.causes import likely_cause
from lpmdp.solving.conflict import explain
from lpmdp.solving.infeasible import Infeasible
from lpmdp.solving.job import Job
from lpmdp.solving.request import Constraints, Request
from lpmdp.solving.solution import Sidelights, Solution
from lpmdp.solving.uncertainty import uncertainty


def solve(
    model: Model,
    constraints: Constraints = (),
    *,
    method: str = "auto",
    deterministic: bool = False,
    exact: bool = False,
    time_limit: float | None = None,
    cross_check: bool = True,
) -> Solution:
    """The optimal policy of a problem, an MDP, a model file or a bundled model, within the limits, and checked.

    Raises `InfeasibleError` if no policy meets the limits, and `SolverError` if a check fails. When `time_limit`
    seconds pass first, the solution has the status `stopped`.
    """
    request, began = Request.of(model, constraints), time.perf_counter()
    job = Job(request, request.limits)
    with clock.limited_to(time_limit):
        attempt = job.run(method)
        optimum, optimiser, choice = attempt.answer, attempt.optimiser, attempt.choice
        if not isinstance(optimum, Optimum) or optimiser is None:
            raise explain(job, attempt).as_error()
        if request.problem.searches and clock.out_of_time():
            optimum = replace(optimum, stopped=OUT_OF_TIME)
        checks: dict[str, Check] = {}
        extras: dict[str, Any] = {}
        if deterministic and optimum.stopped != OUT_OF_TIME:
            optimum = _unmixed(request, optimiser, optimum, checks, extras)
        if exact and not optimum.stopped:
            optimum = _exact(request, optimum, checks, extras)
        seconds = time.perf_counter() - began
        checks = standard_checks(optimum, seconds, cross_check) | checks
        if choice.check:
            checks["search"] = _confirmed(choice, optimum)
    priced = not optimum.stopped and optimum.method != "milp"
    sidelights = Sidelights(
        ranges=partial(price_ranges, optimum) if priced and not request.problem.searches else None,
        free_cost_rate=partial(_free_cost_rate, request, optimiser) if request.limits and not optimum.stopped else None,
        decisions=partial(request.problem.follow_up, optimum, job) if priced else None,
        uncertainty=partial(uncertainty, partial(solve, method=method, deterministic=deterministic, cross_check=False)),
    )
    return accepted(Solution(request, optimum, choice, checks, sidelights, extras))


def standard_checks(optimum: Optimum, seconds: float, cross_check: bool) -> dict[str, Check]:
    optimal = optimum.method != "milp"
    checks = {"certificate": certify(optimum, optimal=optimal)}
    if cross_check and not (optimum.stopped and optimal):
        checks["value_iteration"] = second_opinion.cross_check(optimum, seconds, optimal=optimal)
    return checks


def accepted(solution: Solution) -> Solution:
    """A failed check is never a quiet result. A solve that was stopped says so in its status."""
    failed = [f"{name}: {check['says']}" for name, check in solution.checks.items() if not check["passed"]]
    if failed and not solution._optimum.stopped:
        says = f"The answer failed a check, so do not rely on it. {'; '.join(failed)}."
        raise SolverError(f"{says} {likely_cause(solution._optimum)}".rstrip(), solution)
    return solution


def _free_cost_rate(request: Request, optimiser: Optimiser) -> float | None:
    if not request.problem.searches:
        return optimiser.free_plan.cost_rate
    answer = Job(request, []).run("decomposition").answer
    return answer.plan.cost_rate if isinstance(answer, Optimum) else None


def _confirmed(choice: Choice, optimum: Optimum) -> Check:
    """The search's own check, and that the linear program agrees with the search."""
    assert choice.check is not None
    claimed, found = choice.cost_rate, optimum.plan.cost_rate
    if claimed is None or abs(found - claimed) <= SEARCH_TOLERANCE * abs(claimed):
        return choice.check
    return Check(
        False, f"the search's schedule costs {figure(claimed, 9)}, but the linear program's {figure(found, 9)}"
    )


def _unmixed(
    request: Request, optimiser: Optimiser, mixed: Optimum, checks: dict[str, Check], extras: dict[str, Any]
) -> Optimum:
    from lpmdp.lp.deterministic import Unmixed, best_deterministic

    # An optimum that no stationary policy reaches is only a bound, which a search must start from just the same.
    mdp, mixes = mixed.plan.mdp, bool(mixed.stopped) or mixed.plan.policy.mixes(mixed.plan.mdp)
    least = (
        mdp.start_value(mixed.priced_values) - priced_bounds(mixed.rows, mixed.prices)
        if mixed.stopped
        else mixed.plan.cost
    )
    found = best_deterministic(optimiser.evaluator, mixed) if mixes else Unmixed(mixed.plan, mixed.plan.cost, True)
    if found.plan is None and found.finished:
        other = "changes with time" if mixed.stopped else "mixes"
        cost = request.problem.units.rate(mdp.to_rate * least, 9)
        says = f"No policy that does not mix meets the limits. One that {other} does, at {cost}."
        raise Infeasible(request, [says], [limit.label for limit in request.limits], method="milp").as_error()
    if found.plan is None:
        return replace(
            mixed, stopped="The time limit came before any policy that does not mix was found. This one mixes."
        )
    extras["deterministic"] = {
        "mixed_cost_rate": mdp.to_rate * least,
        "extra_cost_rate": mdp.to_rate * (found.plan.cost - least),
        "bound": mdp.to_rate * max(found.bound, least),
    }
    if not mixes:
        return mixed
    among = "among the intervals that the search proposed, " if request.problem.searches else ""
    second = "a separate search by branching agrees" if found.confirmed else "no other check repeats that"
    says = f"{among}HiGHS's branch and bound found no better policy that does not mix; {second}"
    checks["integer_search"] = Check(found.finished, says if found.finished else "it was stopped by the time limit")
    return replace(mixed, plan=found.plan, method="milp", stopped=None if found.finished else OUT_OF_TIME)


def _exact(request: Request, optimum: Optimum, checks: dict[str, Check], extras: dict[str, Any]) -> Optimum:
    from lpmdp.checks.exact import prove
    from lpmdp.dp.evaluation import evaluate_policy

    if optimum.method == "milp":
        raise InputError("exact arithmetic proves linear programs, not integer ones. Ask for exact or deterministic.")
    proof = prove(optimum, request.problem.typed_pairs())
    if proof is None:
        return replace(optimum, stopped="The time limit came before the exact proof was complete.")
    checks["exact"], extras["exact"] = proof.check, proof.figures
    return replace(optimum, plan=evaluate_policy(optimum.plan.mdp, proof.policy)) if proof.moved else optimum
