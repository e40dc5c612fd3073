"""The interface of a reduction, and the two plainest ones: building a kind's MDP, and applying rules to it.

A reduction maps a problem to a simpler one, and maps the simpler one's answer back. The design follows the reductions
of CVXPY (Agrawal, Verschueren, Diamond and Boyd, 2018). A chain starts with one `ModelReduction`, which builds an MDP
from the problem, and may go on with reductions from one MDP to another.

An instance serves one run of the pipeline. It keeps on itself whatever its way back needs, and that must be plain data,
since the result holds the instance.
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NoReturn, cast

from lpmdp.base import clock
from lpmdp.base.errors import InputError, OutOfTime, SolverError
from lpmdp.base.outline import Chart, Json, Section
from lpmdp.checks.certificate import certify, certify_cost
from lpmdp.dp.policy_iteration import GreedyPolicy
from lpmdp.lp.optimiser import Optimiser, solve_and_certify
from lpmdp.lp.oracle import Oracle
from lpmdp.lp.warm_start import WarmStart
from lpmdp.mdp.answer import HIGHS, FarkasCertificate, Method, Optimum, Status
from lpmdp.mdp.check import Check
from lpmdp.mdp.intervals import require_nominal
from lpmdp.mdp.limits import Limit
from lpmdp.mdp.model import MDP
from lpmdp.mdp.rules import apply_rules
from lpmdp.problems.common.capabilities import Audited, Choice, ChoiceValues, Decisions, FollowUp, WorkPlanner
from lpmdp.problems.problem import Problem
from lpmdp.report.result import Result
from lpmdp.solving import audit
from lpmdp.solving.conflict import explain
from lpmdp.solving.context import Context, Options, Use
from lpmdp.solving.given_policy import PolicySource, as_rival
from lpmdp.solving.results.findings import Findings, Rival
from lpmdp.solving.results.infeasible import Refutation
from lpmdp.solving.results.saved import Saved, optimum_from
from lpmdp.solving.results.solution import Solution
from lpmdp.solving.results.summary import cost_by_part
from lpmdp.solving.uncertainty import uncertainty


class Reduction:
    """A step from one MDP to another. Every method has a default that changes nothing."""

    refusals: ClassVar[Mapping[Use, str]] = {}
    """The uses that a problem with this reduction does not support, each with the reason and the cure."""

    def __init__(self, context: Context) -> None:
        self.context = context

    def limits(self, limits: Sequence[Limit]) -> Sequence[Limit]:
        """Return the limits of the reduced problem, given those of the problem before it."""
        return limits

    def apply(self, mdp: MDP) -> MDP:
        """Return the reduced MDP."""
        return mdp

    def restore(self, mdp: MDP, saved: Saved) -> MDP:
        """Return the reduced MDP of a saved result, from what `proof` saved. Raise ValueError if that does not fit."""
        return self.apply(mdp)

    def invert(self, found: Findings) -> Findings:
        """Map the findings on the reduced MDP back, and add the checks that show the reduction to be valid."""
        return found

    def proof(self, found: Findings) -> Json:
        """Return the members that this reduction adds to a saved result's `proof`."""
        return {}

    def charts(self, found: Findings) -> list[Chart]:
        """Return any figures that this reduction adds to the report, after the kind's own."""
        return []

    def sections(self, found: Findings) -> list[Section]:
        """Return the sections that this reduction adds to the report."""
        return []

    def not_proved(self, found: Findings, saved: Saved) -> list[str]:
        """Return sentences on what `verify` does not prove about this reduction."""
        return []


class RuleReduction(Reduction):
    """Remove the state-action pairs that the `Forbid` and `Force` rules bar. The states keep their labels."""

    def apply(self, mdp: MDP) -> MDP:
        return apply_rules(mdp, self.context.rules)


@dataclass(frozen=True, eq=False)
class Answer:
    """The engine's answer for the reduced MDP, with its certificate. It lives only while the pipeline runs."""

    outcome: Optimum | FarkasCertificate
    certificate: Check
    optimiser: Optimiser
    seconds: float
    """The time that the solve took, which sets the effort that the cross-check may spend."""


class ModelReduction(Reduction):
    """The first step of a chain: it builds an MDP from the problem.

    As it stands, it serves a kind whose MDP is the whole problem. A subclass overrides what differs for its problems.
    The figures that take further solves are here too, because they depend on how the MDP stands for the problem.
    """

    lists_every_choice: ClassVar[bool] = True
    """Whether the MDP holds every action of the problem, so that its optimum is the problem's under any limits."""
    builds_without_solving: ClassVar[bool] = True
    """Whether `mdp()` can be called before any solve."""
    reports_by_state: ClassVar[bool] = True
    """Whether the MDP's states are the user's own, so that a report may list them."""
    has_price_ranges: ClassVar[bool] = True
    """Whether the optimal cost is piecewise linear in each limit's bound, so that a shadow price holds over a range."""
    has_uncertainty_range: ClassVar[bool] = True
    """Whether the result says how far it moves within the uncertainty of fitted parameters."""

    warm_start: WarmStart | None = None
    """An earlier solve's work, from which `optimise` may start. The pipeline sets it for the length of that call."""
    _next_start: WarmStart | None = None

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.choice = Choice()

    # The way from the problem to an MDP.

    def checked_options(self, options: Options) -> Options:
        """Return the options as they apply to this problem, or refuse those that do not."""
        return options

    def with_confidence(self, confidence: float) -> Problem:
        """Return the problem with its budget to be kept with this probability, or refuse that."""
        raise InputError(
            "confidence is for a fleet, whose budget holds in each period. This model's limits hold on average over "
            "time, so no one period can overspend them. Leave out the confidence, or make the model a class of a fleet."
        )

    def build(self, options: Options) -> MDP:
        """Make the kind's choices, if it has any, and build the MDP."""
        self.choice = self.choose()
        return self.mdp(self.choice.values)

    def choose(self) -> Choice:
        """Let the kind choose its continuous values. Raise InfeasibleError if it finds none within the limits."""
        choice = self.context.problem.choose(self.context)
        if choice is None:
            raise explain(self.context).as_error()
        return choice

    def mdp(self, choice: ChoiceValues = None) -> MDP:
        """Build the MDP for given continuous values, without applying the rules."""
        problem = self.context.problem
        mdp = problem.build(choice)
        require_nominal(mdp)
        return problem.measured(mdp)

    def rebuild(self, saved: Saved) -> MDP:
        """Build the MDP of a saved result, with no search. Raise ValueError if the result does not fit the model."""
        proof = saved["proof"]
        if not self.context.problem.admits(proof["choice"]):
            raise ValueError("its continuous choices are not ones that the model allows")
        self.choice = Choice(proof["choice"], slopes=proof.get("slopes"))
        return self.mdp(self.choice.values)

    def open_to_user(self) -> None:
        """Prepare for a solve in which the user's own Pyomo rows may change the optimum."""
        self.choice = Choice(self.choice.values)

    def require_linear(self, mdp: MDP, measure: str) -> None:
        """Refuse a measure whose rate is not a linear function of the MDP's occupation measure."""

    # Solving the reduced MDP.

    def optimise(self, mdp: MDP, options: Options, began: float) -> Answer:
        """Solve the reduced MDP and certify the answer. `began` is the performance counter at the start of the run."""
        if self.warm_start is not None:
            # A poor first guess must never cost the answer, so a warm solve that fails is repeated from cold.
            try:
                answer = self._optimise_from(self.warm_start, mdp, options, began)
                if answer.certificate.passed or clock.out_of_time():
                    return answer
            except OutOfTime:
                raise
            except SolverError:
                pass
        return self._optimise_from(None, mdp, options, began)

    def _optimise_from(self, start: WarmStart | None, mdp: MDP, options: Options, began: float) -> Answer:
        optimiser = Optimiser(mdp, self.context.rows(mdp), options.method, options.solver)
        if start is not None:
            optimiser.start_from(start)
        outcome, certificate = solve_and_certify(optimiser)
        if isinstance(outcome, Optimum) and certificate.passed:
            self._next_start = optimiser.next_start(outcome)
        return Answer(outcome, certificate, optimiser, time.perf_counter() - began)

    def next_start(self, found: Findings) -> WarmStart:
        """Return what a later solve can start from. If the engines left nothing, that is the policy and its values."""
        if self._next_start is not None:
            return self._next_start
        plan = (found.reduced or found.optimum).plan
        return WarmStart(plan.mdp, GreedyPolicy(plan.policy.main_pairs(plan.mdp), plan.values))

    def saved_optimum(self, saved: Saved, mdp: MDP) -> tuple[Optimum, Check]:
        """Read the optimum of the reduced MDP from a saved result, and certify whatever the result claims for it."""
        optimum = optimum_from(saved, mdp, self.context.rows(mdp))
        if saved["status"] != Status.OPTIMAL:
            return optimum, certify_cost(optimum.plan, Oracle())
        return optimum, certify(optimum, Oracle(), optimal=optimum.method is not Method.MILP)

    def raise_infeasible(self, answer: Answer, options: Options) -> NoReturn:
        """Raise the error that explains why the limits cannot be met."""
        assert isinstance(answer.outcome, FarkasCertificate)
        optimiser = answer.optimiser
        if options.solver != HIGHS:
            optimiser = Optimiser(optimiser.mdp, optimiser.rows)
        refutation = Refutation(answer.outcome, answer.certificate, self.choice.values)
        raise explain(self.context, optimiser, refutation).as_error()

    def remedy(self) -> tuple[Decisions, list[str]]:
        """Say what would make infeasible limits feasible, as figures and as sentences."""
        return {}, []

    # The figures that take further solves.

    def known_free_cost_rate(self, answer: Answer) -> float | None:
        """Return the optimal cost rate with no limits, if the solve has found it on its way."""
        return answer.optimiser.free_plan.cost_rate if answer.optimiser.has_free_plan else None

    def free_cost_rate(self, found: Findings) -> float | None:
        """Return the optimal cost rate with no limits."""
        if found.unconstrained_cost_rate is not None:
            return found.unconstrained_cost_rate
        return Optimiser(found.plan.mdp, method=Method.DECOMPOSITION).free_plan.cost_rate

    def rival(self, source: PolicySource) -> Rival:
        """Cost the user's own policy, on the same basis as the answer."""
        return as_rival(self.context, source)

    def has_further_decisions(self, found: Findings) -> bool:
        """Return whether the kind has decisions that take further solves, and that apply to this answer."""
        if found.program:
            return isinstance(self.context.problem, WorkPlanner)
        return found.has_prices and isinstance(self.context.problem, FollowUp)

    def further_decisions(self, found: Findings) -> Decisions:
        """Return the kind's decisions that take further solves."""
        return cast(FollowUp, self.context.problem).follow_up(found.optimum, self.context)

    def decisions_for_program(self, found: Findings, optimum: Optimum) -> Decisions:
        """Return the further decisions for a user's own program, whose every row is in `optimum`."""
        problem = cast(WorkPlanner, self.context.problem)
        if found.minimises_cost:
            return problem.follow_up(optimum, self.context)
        return problem.work(optimum, self.context)

    def uncertainty(self, found: Findings) -> Json | None:
        """Return how far the cost and the decisions move within the uncertainty of the fitted parameters."""
        return uncertainty(found)

    # Reporting and verifying.

    def solution(self, found: Findings) -> Solution:
        return Solution(found)

    def breakdown(self, found: Findings) -> dict[str, float]:
        """Split the cost rate into named parts."""
        return cost_by_part(found)

    def own_frontier(self, measure: str, at_least: bool) -> Result | None:
        """Return a frontier of this problem's own form, or None to use the general one."""
        return None

    def mismatches(self, found: Findings, saved: Saved) -> Iterator[str]:
        """Yield the name of each saved figure that differs from the one computed again."""
        return audit.mismatches(saved, found)

    def newly_read_columns(self, saved: Saved) -> dict[str, tuple[str, str]]:
        """Return, by key, the table and the header of each column that is read now but was not when this was saved."""
        return {}

    def only_checksummed(self, saved: Saved) -> list[str]:
        """Name the saved figures that `mismatches` does not compute again."""
        return []

    def audit_decisions(self, found: Findings, saved: Decisions) -> Decisions:
        """Compute the further decisions again. Where a search found one, check the saved one and keep it."""
        problem = self.context.problem
        if not isinstance(problem, FollowUp):
            raise ValueError("this kind has no further decisions")
        if isinstance(problem, Audited):
            return problem.audit(found.optimum, self.context, saved)
        return problem.follow_up(found.optimum, self.context)
