"""The reduction of hidden wear, a partially observable MDP, to an ordinary MDP on a finite set of beliefs.

The optimum of the belief MDP is a lower bound on the cost of any plan. The way back pairs that bound with a finite
controller, whose cost is computed exactly. The result is proved to lie within the gap between the two.
A system of independent parts has a second lower bound (`product_bound`), and the result claims the higher one.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, NoReturn

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import max_abs
from lpmdp.base.errors import InputError, OutOfTime, SolverError
from lpmdp.base.outline import Json, to_json_data
from lpmdp.base.words import listed, quoted
from lpmdp.checks.certificate import certify, certify_cost
from lpmdp.hidden.beliefs import BeliefSet, Combinations
from lpmdp.hidden.controller import (
    Controller,
    controller_chain,
    evaluate_chain,
    join_controllers,
    reachable_states,
    simplify_controller,
)
from lpmdp.hidden.findings import HiddenFindings
from lpmdp.hidden.product_bound import ProductBound, find_product_bound, read_product_bound
from lpmdp.hidden.product_plan import imitate_grid_policy
from lpmdp.hidden.refinement import Bracket, Refinement, limit_to_share
from lpmdp.hidden.solution import HiddenSolution
from lpmdp.lp.optimiser import Optimiser, solve_and_certify
from lpmdp.lp.oracle import Oracle
from lpmdp.mdp.answer import HIGHS, EvaluatedPolicy, FarkasCertificate, Method, Optimality, Optimum, Status, Stop
from lpmdp.mdp.check import TOLERANCE, Check
from lpmdp.mdp.limits import Limit, Row
from lpmdp.mdp.model import MDP
from lpmdp.mdp.pomdp import POMDP
from lpmdp.mdp.rules import matching
from lpmdp.problems.common.capabilities import Decisions, Hideable, SimulationNotes
from lpmdp.problems.common.hidden_hooks import hidden_hooks_of
from lpmdp.solving.audit import differences
from lpmdp.solving.context import Context, Options, Use
from lpmdp.solving.reductions.base import Answer, ModelReduction
from lpmdp.solving.results.findings import Findings
from lpmdp.solving.results.infeasible import Infeasible
from lpmdp.solving.results.saved import Saved, fitted_parameters, optimum_from, read_array

# Past this many beliefs, the whole linear program is slower than decomposition.
_MAX_BELIEFS_FOR_FULL_LP = 200
# A further solve for the summary may use this share of the time that is left, so that later figures get some too.
_FURTHER_SOLVE_SHARE = 0.5
# The bound for independent parts may use this share of the time.
_PRODUCT_BOUND_SHARE = 0.5
# The plan that imitates that bound's policy may use this share of what is then left, so that it can still be checked.
_PRODUCT_PLAN_SHARE = 0.6
# The belief MDP is small beside the refinement that found it, so its cross-check gets a fixed effort.
_CROSS_CHECK_SECONDS = 1.0
# After a new fit of the model's records, a plan's total counts as at its limit if it is this near, as a share.
_REFIT_LIMIT_TOLERANCE = 1e-6
# After a new fit, the saved figures must agree with the recomputed ones to this share.
_REFIT_FIGURE_TOLERANCE = 1e-5
# The value of a perfect sensor is a difference of two near costs, so its solve aims at a gap this many times smaller.
_PERFECT_SENSOR_PRECISION = 10
# A saved figure is compared relative to its own size, or to this if it is smaller.
_FIGURE_FLOOR = 1e-6
# The saved probabilities of beginning at each node must add up to 1 within this.
_START_TOLERANCE = 1e-12

_NO_MDP = (
    "this model's wear is hidden, so it has no MDP of its own to {purpose}. It works with solve, verify, simulate, "
    "sweep, compare, advise, and export to a .pomdp file."
)
_NOT_APPLICABLE = (
    "with hidden wear the plan is proved near the best, by a random draw among controllers, so {option} does not "
    "apply. Leave it out."
)


class BeliefReduction(ModelReduction, SimulationNotes):
    """Runs the belief refinement, hands its last belief MDP to the pipeline, and pairs the answer with the plan."""

    builds_without_solving = False
    has_price_ranges = False
    has_uncertainty_range = False
    refusals: ClassVar[Mapping[Use, str]] = {
        Use.MDP: _NO_MDP.format(purpose="work on"),
        Use.PROGRAM: _NO_MDP.format(purpose="write as a program or as tables"),
        Use.POLICY_TABLE: "with hidden wear a policy cannot be a table by state. Leave it out.",
        Use.FRONTIER: (
            "with hidden wear a plan is only bounded, so its frontier has no exact corners. Solve it at several limits."
        ),
        Use.VERIFY_EXACTLY: "exact arithmetic proves the optimum of a linear program, and this result claims none.",
        Use.RULE_WITH_OBJECTS: (
            "this model has no states to test until it is solved. Name the rule's action and states as text."
        ),
        Use.CUSTOM_LIMIT: "a plan for hidden wear reads only a limit's bounds",
    }

    # `build` or `rebuild` sets these.
    _pomdp: POMDP
    _beliefs: BeliefSet
    _controller: Controller | None
    """None if no plan within the limits was found."""
    _gap: float
    _bracket: Bracket | None = None
    _product_bound: ProductBound | None = None
    _product_check: Check | None = None
    _is_refitted = False
    """Whether a saved result holds no fitted parameters, so that the model's may differ in their last digits."""
    _was_saved_as_stopped = False

    def simulation_notes(self, mdp: MDP) -> list[str]:
        if mdp.continuous:
            return []
        return ["Each period is charged the expected cost of its true state and action, whatever follows."]

    def checked_options(self, options: Options) -> Options:
        if options.deterministic and self.context.limits:
            raise InputError(_NOT_APPLICABLE.format(option="deterministic"))
        if options.exact:
            raise InputError(_NOT_APPLICABLE.format(option="exact"))
        # With no limits the plan is one controller, which is deterministic already.
        return replace(options, deterministic=False)

    def build(self, options: Options) -> MDP:
        self._pomdp = pomdp_of(self.context)
        self._gap = options.gap
        self._bracket = self._prepare_refinement().run()
        self._beliefs = self._bracket.beliefs
        self._controller = None
        if self._bracket.plan is not None:
            weights, parts = zip(*self._bracket.plan.parts, strict=True)
            # The refinement has left time for this step, and there is no result without it.
            with clock.unlimited():
                self._controller = simplify_controller(
                    self._pomdp, join_controllers([part.controller for part in parts], weights)
                )
        return self._beliefs.mdp

    def _prepare_refinement(self) -> Refinement:
        """If the model is a system of independent parts and has no limits, start from that system's bound and plan."""
        if not self.context.limits:
            with limit_to_share(_PRODUCT_BOUND_SHARE):
                self._keep_product_bound(find_product_bound(self._pomdp, self._gap))
        if self._product_bound is None:
            return Refinement(self._pomdp, self.context.limits, self._gap)
        with limit_to_share(_PRODUCT_PLAN_SHARE):
            plan = imitate_grid_policy(self._pomdp, self._product_bound, self._gap)
        return Refinement(self._pomdp, [], self._gap, known_bound=self._product_bound.cost, known_plan=plan)

    def _keep_product_bound(self, bound: ProductBound | None) -> None:
        """Check the bound at once, so that the search for a plan knows how much time is really left."""
        self._product_bound = bound
        self._product_check = bound.check(self._pomdp) if bound else None

    def rebuild(self, saved: Saved) -> MDP:
        proof = saved["proof"]
        if proof["choice"] is not None:
            raise ValueError("its continuous choices are not ones that the model allows")
        self._pomdp = pomdp_of(self.context)
        self._gap = proof["gap"]
        self._controller = _read_controller(proof["controller"], self._pomdp)
        self._beliefs = _read_beliefs(proof, self._pomdp)
        if "product_bound" in proof:
            self._keep_product_bound(read_product_bound(self._pomdp, proof["product_bound"]))
        self._was_saved_as_stopped = saved["status"] != Status.OPTIMAL
        self._is_refitted = _lacks_fitted_parameters(self.context, saved)
        if self._is_refitted:
            self._beliefs = self._beliefs.fit_to_model()
        return self._beliefs.mdp

    def optimise(self, mdp: MDP, options: Options, began: float) -> Answer:
        assert self._bracket is not None
        bound, certificate = _certify_bound(self.context, self._bracket, options)
        answer = Answer(bound, certificate, Optimiser(mdp, self.context.rows(mdp)), _CROSS_CHECK_SECONDS)
        if self._controller is None:
            self.raise_infeasible(answer, options)
        return answer

    def saved_optimum(self, saved: Saved, mdp: MDP) -> tuple[Optimum, Check]:
        rows = self.context.rows(mdp)
        if not self._is_refitted:
            optimum = replace(optimum_from(saved, mdp, rows), solver=saved["solver"] or HIGHS)
            return optimum, certify(optimum, Oracle())
        bound, certificate = solve_and_certify(Optimiser(mdp, rows, solver=self.context.solver))
        if not isinstance(bound, Optimum):
            raise ValueError("beliefs: no plan on them meets the limits")
        return bound, certificate

    def raise_infeasible(self, answer: Answer, options: Options) -> NoReturn:
        if isinstance(answer.outcome, Optimum) or not answer.certificate.passed:
            raise SolverError("The limits are too near the edge of the possible to decide. Loosen one a little.")
        prices = answer.outcome.multipliers
        conflict = [limit for limit, price in zip(self.context.limits, prices, strict=True) if price]
        names = listed(f"{quoted(limit.label)} ({limit})" for limit in conflict)
        together = " together" if len(conflict) > 1 else ""
        explanation = f"No plan meets {names}{together}, even if it is told more than the readings tell."
        labels = [limit.label for limit in conflict]
        raise Infeasible(self.context, [explanation], labels, _checks={"certificate": answer.certificate}).as_error()

    def invert(self, findings: Findings) -> HiddenFindings:
        """Pair the lower bound with the controller, and check both."""
        assert self._controller is not None
        lower = findings.optimum
        with clock.unlimited():
            plan = evaluate_chain(self._pomdp, self._controller)
            rows = self.context.rows(plan.mdp)
            if self._is_refitted:
                rows = [_snap_to_plan(row, plan, _REFIT_LIMIT_TOLERANCE) for row in rows]
            checks = self._checks(findings.checks, plan, rows)
        optimum = Optimum(plan, rows, lower.multipliers, plan.values, lower.method, solver=lower.solver)
        hidden = HiddenFindings(
            findings.chain,
            optimum,
            checks,
            findings.options,
            strongest_claim=Optimality.WITHIN_GAP,
            pomdp=self._pomdp,
            controller=self._controller,
            beliefs=self._beliefs,
            lower=lower,
            asked_gap=self._gap,
            bracket=self._bracket,
        )
        if hidden.is_within and hidden.gap <= self._gap:
            return hidden
        return replace(hidden, optimum=replace(optimum, stopped=Stop.GAP_OPEN))

    def _checks(self, on_bound: Mapping[str, Check], plan: EvaluatedPolicy, rows: Sequence[Row]) -> dict[str, Check]:
        certificate = on_bound["certificate"]
        checks = {
            "beliefs": self._beliefs.check(),
            "certificate": replace(certificate, says=f"for the lower bound's MDP, {certificate.says}"),
            # A result that was saved as stopped may break a limit, and says so.
            "plan": certify_cost(plan, Oracle(), () if self._was_saved_as_stopped else rows),
        }
        if self._product_check:
            checks["independent_parts"] = self._product_check
        if cross_check := on_bound.get("value_iteration"):
            says = cross_check.says.replace("the answer", "the lower bound")
            checks["value_iteration"] = replace(cross_check, says=says, history=())
        return checks

    def proof(self, findings: Findings) -> Json:
        proof: Json = {
            "gap": self._gap,
            "beliefs": self._beliefs.points,
            "mixes": vars(self._beliefs.combinations),
            "controller": vars(self._controller),
        }
        if self._product_bound:
            proof["product_bound"] = self._product_bound.proof()
        return proof

    def known_free_cost_rate(self, answer: Answer) -> None:
        """The belief MDP's free optimum is only a bound, so the cost with no limits takes a refinement of its own."""

    def free_cost_rate(self, findings: Findings) -> float | None:
        return _free_cost_rate(
            self.context, self._gap, findings.plan.cost_rate, bool(findings.optimum.multipliers.any())
        )

    def has_further_decisions(self, findings: Findings) -> bool:
        return True

    def further_decisions(self, findings: Findings) -> Decisions:
        return _further_decisions(self.context, self._gap)

    def solution(self, findings: Findings) -> HiddenSolution:
        return HiddenSolution(findings)

    def mismatches(self, findings: Findings, saved: Saved) -> Iterator[str]:
        tolerance = _REFIT_FIGURE_TOLERANCE if self._is_refitted else TOLERANCE
        recomputed = to_json_data(self.solution(findings)._content())
        recomputed["decisions"] |= {name: saved["decisions"][name] for name in saved["proof"]["further_decisions"]}
        for name in (
            "kind",
            "name",
            "time_unit",
            "currency",
            "tables",
            "status",
            "cost_rate",
            "present_value",
            "bound",
        ):
            yield from differences(saved[name], recomputed[name], name, tolerance)
        for name in ("values", "policy", "decisions", "measures", "long_run", "constraints"):
            if name not in saved.get("omitted", ()):
                yield from differences(saved[name], recomputed[name], name, tolerance, floor=_FIGURE_FLOOR)
        yield from differences(saved["gap"], recomputed["gap"], "gap", tolerance, floor=1.0)

    def only_checksummed(self, saved: Saved) -> list[str]:
        free_cost = ["free_cost_rate"] if saved["constraints"] else []
        return [*saved["proof"]["further_decisions"], *free_cost]

    def not_proved(self, findings: Findings, saved: Saved) -> list[str]:
        if not self._is_refitted:
            return []
        return ["The result holds no fitted parameters, so its figures were checked on a fresh fit, to 1e-5."]


def _lacks_fitted_parameters(context: Context, saved: Saved) -> bool:
    """Release 0.2.0 saved no fitted parameters for hidden wear."""
    return bool(context.problem._origin.all_fitted()) and not fitted_parameters(saved)


def _read_beliefs(proof: Saved, pomdp: POMDP) -> BeliefSet:
    table = proof["mixes"]
    mixes = Combinations(
        read_array(table, "source", int), read_array(table, "point", int), read_array(table, "weight", float)
    )
    return BeliefSet(pomdp, np.array(proof["beliefs"], float), mixes)


def _read_controller(table: Saved, pomdp: POMDP) -> Controller:
    controller = Controller(
        action=read_array(table, "action", int),
        successor=read_array(table, "successor", int),
        group=read_array(table, "group", int),
        first=read_array(table, "first", float),
    )
    nodes_fit = controller.successor.max() < len(controller) == len(controller.successor)
    if not nodes_fit or not max_abs(controller.first.sum(axis=1) - 1) < _START_TOLERANCE:
        raise ValueError("controller: its nodes or its first chances do not fit")
    if np.any(reachable_states(controller_chain(pomdp, controller), controller) & ~pomdp.allowed[controller.action]):
        raise ValueError("controller: it takes an action that is not allowed")
    return controller


def pomdp_of(context: Context, exact: bool = False) -> POMDP:
    """Build the problem's POMDP, and apply the Forbid and Force rules. If `exact` is true, no reading is wrong."""
    assert isinstance(context.problem, Hideable)
    pomdp = context.problem.pomdp(exact)
    for rule in context.rules:
        if rule.states is not None:
            raise InputError(
                f"the rule to {rule}: the true state is hidden, so a rule can only hold everywhere. Delete its states."
            )
        parts = [name for name, column in pomdp.actions.columns.items() if rule.action in column]
        named = matching(pomdp.actions, parts[0] if parts else "action", [rule.action])
        pomdp = pomdp.only(~named if rule.verb == "forbid" else named)
    context.rows(pomdp.seen)  # This refuses a limit on an unknown measure.
    return pomdp


def _certify_bound(context: Context, bracket: Bracket, options: Options) -> tuple[Optimum | FarkasCertificate, Check]:
    """Solve the bound's MDP by the method that was asked for, or if time is short, certify the search's own solve."""
    mdp = bracket.beliefs.mdp
    rows = context.rows(mdp)
    method = options.method
    if method is Method.AUTO and mdp.state_count > _MAX_BELIEFS_FOR_FULL_LP:
        method = Method.DECOMPOSITION
    if not clock.out_of_time():
        with limit_to_share(_FURTHER_SOLVE_SHARE):
            try:
                with contextlib.suppress(OutOfTime):
                    answer = solve_and_certify(Optimiser(mdp, rows, method, options.solver))
                    if not clock.out_of_time():
                        return answer
            except SolverError:
                if not clock.out_of_time():
                    raise
    with clock.unlimited():
        if isinstance(bracket.bound, Optimum) and (certificate := certify(bracket.bound, Oracle())).passed:
            return bracket.bound, certificate
        return solve_and_certify(Optimiser(mdp, rows, Method.DECOMPOSITION))


def _snap_to_plan(row: Row, plan: EvaluatedPolicy, tolerance: float) -> Row:
    """Move a limit's bound to the plan's own total, if the two differ by no more than the tolerance."""
    if abs(plan.excess(row)) > tolerance:
        return row
    total = plan.total(row.amounts)
    nearest = row.nearest_bound(total)
    lower = total if row.lower == nearest else row.lower
    upper = total if row.upper == nearest else row.upper
    return replace(row, lower=lower, upper=upper)


def _free_cost_rate(context: Context, gap: float, cost_rate: float, limits_have_prices: bool) -> float | None:
    """Return the cost rate of a plan that is within the gap of the best with no limits. `cost_rate` is that with them.

    If no limit has a price, the bound holds without the limits too, so the plan in hand is such a plan.
    """
    if not limits_have_prices:
        return cost_rate
    pomdp = pomdp_of(context)
    ends = _bracket_cost_rate(pomdp, [], gap, gap)
    return None if ends is None else pomdp.sign * min(pomdp.sign * ends[0], pomdp.sign * cost_rate)


def _bracket_cost_rate(pomdp: POMDP, limits: Sequence[Limit], gap: float, aim: float) -> tuple[float, float] | None:
    """Return the cost rates of a plan and of its bound, or None if they were not brought within the gap."""
    if clock.out_of_time():
        return None
    with limit_to_share(_FURTHER_SOLVE_SHARE):
        bracket = Refinement(pomdp, limits, aim).run(shrink=False)
    if bracket.plan is None or not isinstance(bracket.bound, Optimum) or bracket.gap > gap:
        return None
    return pomdp.seen.to_rate * bracket.plan.cost, pomdp.seen.to_rate * bracket.bound.dual_objective


def _further_decisions(context: Context, gap: float) -> Decisions:
    """Return the costs that the summary compares with: that of a perfect sensor, and that of trusting each reading."""
    hooks = hidden_hooks_of(context.problem)
    if not hooks.has_exact_readings:
        return {"perfect_information_cost_rate": None}
    ends = _bracket_cost_rate(pomdp_of(context, exact=True), context.limits, gap, gap / _PERFECT_SENSOR_PRECISION)
    cost_rate, bound = ends or (None, None)
    decisions: Decisions = {"perfect_information_cost_rate": cost_rate, "perfect_information_bound": bound}
    if hooks.has_naive_policy:
        decisions["naive_cost_rate"] = _naive_cost_rate(context, pomdp_of(context))
    return decisions


def _naive_cost_rate(context: Context, pomdp: POMDP) -> float | None:
    """Return the cost rate of following the best fully observed policy, with each reading taken as the true level.

    Where that policy is randomised, its likeliest action is taken.
    """
    seen = pomdp.seen.restricted(pomdp.allowed.T.ravel())
    best = Optimiser(seen, context.rows(seen), solver=context.solver).solve()
    if not isinstance(best, Optimum) or best.stopped:
        return None
    action = seen.action_of(best.plan.policy.main_pairs(seen))
    count = len(pomdp.levels)
    node_of_reading = np.tile(np.arange(count), (count, 1))
    controller = Controller(action, node_of_reading, pomdp.group, (pomdp.starts > 0).astype(float))
    with clock.unlimited():  # One node for each level makes a small chain.
        return evaluate_chain(pomdp, controller).cost_rate
