"""The reduction for `robust=True`. It maps a model with intervals to the plain MDP at nature's worst rows.

The robust policy is optimal for that MDP, and its values there are the worst-case values.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, max_abs
from lpmdp.base.concurrency import WORTH_TWO_THREADS, run_in_two_threads
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Json, to_json_data
from lpmdp.checks.certificate import certify_cost
from lpmdp.checks.robust import certify_robust
from lpmdp.checks.robust_iteration import cross_check_robust
from lpmdp.dp.evaluation import Evaluator
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.lp.optimiser import Optimiser
from lpmdp.lp.oracle import Oracle
from lpmdp.mdp.answer import EvaluatedPolicy, Method, Optimum, Policy, Status, Stop
from lpmdp.mdp.check import TOLERANCE, Check
from lpmdp.mdp.intervals import DEFAULT_CONFIDENCE
from lpmdp.mdp.model import MDP
from lpmdp.problems.common.capabilities import ChoiceValues
from lpmdp.robust import refusals
from lpmdp.robust.findings import Game, RobustFindings, certified_worst_case
from lpmdp.robust.nature import Nature, entries_of_pairs, uncertain_rows
from lpmdp.robust.policy_iteration import robust_policy_iteration
from lpmdp.robust.solution import RobustSolution
from lpmdp.solving.audit import differences
from lpmdp.solving.context import Context, Options, Use
from lpmdp.solving.given_policy import PolicySource, broken_by, given_policy
from lpmdp.solving.reductions.base import Answer, ModelReduction
from lpmdp.solving.results.findings import Findings, Rival
from lpmdp.solving.results.saved import Saved, optimum_from, read_array


class RobustReduction(ModelReduction):
    """Solves for the policy whose worst case, over the intervals of the transition probabilities, is best."""

    has_price_ranges = False
    has_uncertainty_range = False
    refusals: ClassVar[Mapping[Use, str]] = {Use.VERIFY_EXACTLY: refusals.NOT_EXACT}

    _game: Game
    _nominal_plan: EvaluatedPolicy | None
    _further_checks: dict[str, Check]
    _wants_cross_check = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        assert context.request is not None
        self._given_confidence: float | None = context.request.settings["confidence"]
        refusals.check_confidence(self._given_confidence)
        refusals.check_kind(context.problem)
        self.confidence = DEFAULT_CONFIDENCE if self._given_confidence is None else self._given_confidence

    def checked_options(self, options: Options) -> Options:
        refusals.check_options(options)
        self._wants_cross_check = options.cross_check
        # A robust policy is always deterministic. The pipeline's cross-check knows no intervals, so it is replaced.
        return replace(options, deterministic=False, cross_check=False)

    def mdp(self, choice: ChoiceValues = None) -> MDP:
        """Build the MDP with its intervals. It need not have plain probabilities."""
        problem = self.context.problem
        mdp = problem.measured(problem.build(choice))
        refusals.check_uncertainty(problem, mdp, self._given_confidence)
        refusals.check_criterion_and_limits(self.context)
        return mdp

    def optimise(self, mdp: MDP, options: Options, began: float) -> Answer:
        nature = Nature(mdp, self.confidence)
        # Starting from the nominal optimum keeps its actions wherever nature gives no reason to change them.
        nominal = policy_iteration(Evaluator(mdp), mdp.cost)
        best = robust_policy_iteration(nature, nominal.pairs, nominal.values)
        is_known = nominal.finished and uncertain_rows(mdp).has_nominal
        self._game = Game(mdp, self.confidence, best.probability, nominal.pairs if is_known else None)
        with clock.unlimited():
            plan = Evaluator(_build_at_rows(mdp, best.probability)).evaluate(Policy.of(best.pairs), best.values)
        seconds = time.perf_counter() - began

        tasks: list[Callable[[], Any]] = [
            partial(self._check_further, plan, best.finished, seconds),
            partial(self._certify, plan, best.finished),
        ]
        is_large = mdp.kernel.work >= WORTH_TWO_THREADS
        self._further_checks, certificate = run_in_two_threads(tasks) if is_large else [task() for task in tasks]
        # The pipeline reads its own optimiser only for a deterministic policy, which `checked_options` has ruled out.
        return Answer(_as_optimum(plan, best.finished), certificate, cast(Optimiser, None), seconds)

    def _check_further(self, plan: EvaluatedPolicy, finished: bool, seconds: float) -> dict[str, Check]:
        """Cross-check the worst case, and certify the measures at nature's rows and the policy's nominal cost."""
        checks = {}
        if self._wants_cross_check and finished:
            checks["value_iteration"] = cross_check_robust(self._game.mdp, self.confidence, plan.values, seconds)
        with clock.unlimited():
            return checks | self._check_figures(plan, bool(plan.measures))

    def _certify(self, plan: EvaluatedPolicy, finished: bool) -> Check:
        game = self._game
        pairs = plan.policy.pairs
        return certify_robust(game.mdp, game.confidence, pairs, plan.values, game.probability, optimal=finished)

    def _check_figures(self, plan: EvaluatedPolicy, with_occupation: bool) -> dict[str, Check]:
        """Find and certify the policy's nominal cost. If asked, also check the occupation measure at nature's rows."""
        checks = {}
        if with_occupation:
            checks["occupation"] = _check_occupation(plan)
        self._nominal_plan = self._game.evaluate_nominally(plan.policy)
        if self._nominal_plan is not None:
            check = certify_cost(self._nominal_plan, Oracle())
            checks["nominal_cost"] = replace(check, says=f"at the nominal probabilities, {check.says}")
        return checks

    def saved_optimum(self, saved: Saved, mdp: MDP) -> tuple[Optimum, Check]:
        """Certify the saved policy, values and rows. Nature's rows for the other actions follow from the values."""
        plan = optimum_from(saved, mdp, ()).plan
        if plan.policy.is_randomised(mdp):
            raise ValueError("policy: a robust policy takes one action in each state")
        entries = entries_of_pairs(uncertain_rows(mdp), plan.policy.pairs)
        saved_rows = read_array(saved["proof"], "nature", float)
        if saved_rows.shape != entries.shape:
            raise ValueError(f"nature should hold {len(entries)} numbers")
        nature = Nature(mdp, self.confidence)
        nature.respond(plan.values)
        probability = nature.probability.copy()
        probability[entries] = saved_rows

        nominal_pairs = None
        if saved["proof"]["nominal_pairs"] is not None:
            nominal_pairs = read_array(saved["proof"], "nominal_pairs", int)
            if not np.array_equal(mdp.state_of(nominal_pairs), np.arange(mdp.state_count)):
                raise ValueError("nominal_pairs should hold one action of each state")
        self._game = Game(mdp, self.confidence, probability, nominal_pairs)
        finished = saved["status"] == Status.OPTIMAL
        certificate = self._certify(plan, finished)
        # Rows that failed the certificate may not be probabilities, so no MDP is built from them.
        plan = replace(plan, mdp=_build_at_rows(mdp, probability if certificate.passed else nature.probability))
        self._further_checks = self._check_figures(plan, with_occupation=True)
        return _as_optimum(plan, finished), certificate

    def invert(self, found: Findings) -> RobustFindings:
        members = {member.name: getattr(found, member.name) for member in fields(found)}
        members["checks"] = found.checks | self._further_checks
        return RobustFindings(**members, game=self._game, nominal_plan=self._nominal_plan)

    def rival(self, source: PolicySource) -> Rival:
        """Cost the user's own policy in its own worst case."""
        given = given_policy(self.context, source)
        mdp = given.plan.mdp
        if given.plan.policy.is_randomised(mdp):
            raise InputError(refusals.RANDOMISED_RIVAL)
        values = certified_worst_case(given.plan, self.confidence, given.sheet.name if given.sheet else "your policy")
        return Rival(mdp.to_rate * mdp.start_value(values), broken_by(self.context, given.plan), given.sheet)

    def solution(self, found: Findings) -> RobustSolution:
        return RobustSolution(found)

    def proof(self, found: Findings) -> Json:
        assert isinstance(found, RobustFindings)
        nominal = found.nominal_optimum
        return {
            "nature": found.game.probability[found.entries],
            "nominal_pairs": None if nominal is None else nominal.plan.policy.pairs,
        }

    def mismatches(self, found: Findings, saved: Saved) -> Iterator[str]:
        yield from super().mismatches(found, saved)
        recomputed = to_json_data(self.solution(found)._robust_members())
        # A rate near 0 is the difference of larger amounts, and has only their accuracy.
        gross_rate = found.plan.mdp.rate_factor * found.plan.gross(found.plan.mdp.cost)
        floors = {"nominal_cost_rate": gross_rate, "nominal_optimum": gross_rate}
        floors["nominal_present_value"] = gross_rate / found.plan.mdp.rate_factor
        for name, true_value in recomputed.items():
            yield from differences(saved[name], true_value, name, floor=floors.get(name, 0.0))
        proof = saved["proof"]
        floor = max_abs(found.plan.state_values)
        yield from differences(proof["priced_values"], proof["policy_values"], "priced_values", TOLERANCE, floor)

    def only_checksummed(self, saved: Saved) -> list[str]:
        return ["against"] if saved.get("against") else []

    def not_proved(self, found: Findings, saved: Saved) -> list[str]:
        return ["The worst case is proved for the model's intervals. That the true probabilities lie in them is not."]


def _build_at_rows(mdp: MDP, probability: Floats) -> MDP:
    """Return the plain MDP at nature's rows."""
    plain = mdp.with_probabilities(probability)
    uncertain = uncertain_rows(mdp)
    if uncertain.cost_deviation is None:
        return plain
    # A sum of the outcomes' own costs is exactly 0 where nature denies every reward. A correction to the mean is not.
    return replace(plain, cost=uncertain.expectation(probability, uncertain.outcome_costs(mdp)))


def _as_optimum(plan: EvaluatedPolicy, finished: bool) -> Optimum:
    return Optimum(plan, (), np.zeros(0), plan.values, Method.POLICY_ITERATION, None if finished else Stop.TIME_LIMIT)


def _check_occupation(plan: EvaluatedPolicy) -> Check:
    """Check the occupation measure, on which the measures rest. The robust certificate covers the values."""
    balance = certify_cost(plan, Oracle()).figures["balance"]
    passed = balance <= TOLERANCE
    says = f"the occupation measure {'balances' if passed else 'does not balance'} at nature's rows"
    return Check(passed, says, {"balance": balance, "tolerance": TOLERANCE})
