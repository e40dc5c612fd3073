"""Everything that a solve found, as plain data. The solution, its report and the studies all read this record."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import max_abs
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import InputError, LpmdpError, OutOfTime
from lpmdp.base.outline import Json, Section, Table
from lpmdp.base.words import figure, listed, quoted
from lpmdp.dp.rounding import Rounding, round_optimum
from lpmdp.lp.oracle import Oracle
from lpmdp.lp.ranging import price_ranges
from lpmdp.mdp.answer import EvaluatedPolicy, Method, Optimality, Optimum, Status
from lpmdp.mdp.check import TOLERANCE, Check
from lpmdp.mdp.outcome import Step
from lpmdp.problems.common.alternatives import Alternative
from lpmdp.problems.common.capabilities import Choice, Decisions
from lpmdp.problems.presenter import presenter_of
from lpmdp.solving.context import Context, Options
from lpmdp.solving.reductions.table import reductions_for
from lpmdp.solving.results.action_values import ActionValues
from lpmdp.solving.results.long_run import LongRun
from lpmdp.solving.results.policy_words import policy_sections
from lpmdp.tables.sheet import Sheet

if TYPE_CHECKING:
    from lpmdp.checks.exact import Proof
    from lpmdp.solving.reductions.base import ModelReduction, Reduction

T = TypeVar("T")

LIMIT_TOLERANCE = 10 * TOLERANCE
"""A report counts a total as equal to its bound within this relative distance, which covers a certified error."""

FURTHER_FIGURES = {
    "further_decisions": "the decisions that take further solves",
    "range": "the ranges of the shadow prices",
    "long_run": "the long-run figures",
    "alternatives": "the saving over simple rules",
    "nominal_optimum": "the comparison with the nominal optimum",
    "free_cost_rate": "the cost with no limits",
    "uncertainty": "the effect of the fit's uncertainty",
}
"""What a time limit may leave out of a result, with the words that its warning uses."""


@dataclass(frozen=True, eq=False)
class Chain:
    """The reductions of one run of the pipeline, in the order in which they are applied."""

    context: Context
    reductions: "tuple[Reduction, ...]"

    @classmethod
    def of(cls, context: Context) -> "Chain":
        return cls(context, reductions_for(context))

    @property
    def model(self) -> "ModelReduction":
        """The first reduction, which builds an MDP from the problem."""
        return cast("ModelReduction", self.reductions[0])

    @property
    def transformations(self) -> "tuple[Reduction, ...]":
        """The later reductions, each from one MDP to another."""
        return self.reductions[1:]


@dataclass(frozen=True, eq=False)
class Rival:
    """The user's own policy, with the limits and rules that it breaks, and the table that it came from."""

    cost_rate: float
    broken: Sequence[str]
    sheet: Sheet | None


@dataclass(frozen=True, eq=False)
class ProgramFindings:
    """What the solve of a user's own Pyomo program adds."""

    record: Json
    """The result's `own_model` member."""
    optimum: Optimum | None
    """The optimum with every row of the program among its rows, or None if the solve was stopped."""
    has_ranges: bool
    """Whether every row and variable is on the MDP alone. If not, a price's range would be wrong."""


@dataclass(frozen=True, eq=False)
class Findings:
    """The figures that take further solves are computed when they are first asked for. `Solution` describes each."""

    chain: Chain
    optimum: Optimum
    checks: dict[str, Check] = field(default_factory=dict)
    options: Options | None = None
    """The options of the solve. They are None if the optimum came from a saved result or from a user's program."""
    reduced: Optimum | None = None
    """The optimum of the reduced MDP, if mapping it back has replaced the policy."""
    unconstrained_cost_rate: float | None = None
    """The optimal cost rate with no limits, if the solve found it on its way."""
    deterministic: Json | None = None
    exact: Json | None = None
    program: ProgramFindings | None = None
    against: Rival | None = None
    omitted: list[str] = field(default_factory=list)
    """The further figures that the time limit left out, by their names in `FURTHER_FIGURES`."""

    # A reduction that proves less than the certificate does weakens these three on its way back.
    strongest_claim: Optimality = Optimality.PROVED
    has_bound: bool = True
    caveat: str = ""
    """A sentence for the opening of the report, on what is not proved."""

    @property
    def context(self) -> Context:
        return self.chain.context

    @property
    def model(self) -> "ModelReduction":
        return self.chain.model

    @property
    def choice(self) -> Choice:
        return self.model.choice

    @property
    def own_model(self) -> Json | None:
        return self.program.record if self.program else None

    @property
    def is_provisional(self) -> bool:
        """Whether the solve stopped early, so that a check may fail without showing any fault."""
        return self.optimum.stopped is not None

    @property
    def has_prices(self) -> bool:
        """Whether the multipliers are optimal for this policy, as they are only at a linear program's optimum."""
        return not self.optimum.stopped and self.optimum.method is not Method.MILP

    @property
    def plan(self) -> EvaluatedPolicy:
        return self.optimum.plan

    @property
    def status(self) -> Status:
        proven = not self.optimum.stopped and all(check.passed for check in self.checks.values())
        return Status.OPTIMAL if proven else Status.STOPPED

    @property
    def optimality(self) -> Optimality:
        """A solver's branch and bound comes with no certificate, so its answer is only the best found."""
        if self.status is not Status.OPTIMAL or "integer_search" in self.checks:
            return Optimality.BEST_FOUND
        return self.strongest_claim

    def complete(self) -> None:
        """Compute every further figure now, the most useful first, so that a time limit in force covers them."""
        for name in (
            "decisions",
            "constraints",
            "long_run",
            "alternatives",
            "free_cost_rate",
            "uncertainty",
            "warnings",
            "rounding",
        ):
            getattr(self, name)

    def _in_time(self, name: str, compute: Callable[[], T], otherwise: T, *, keep_if_late: bool = False) -> T:
        """Compute a further figure, or note that the time limit left it out.

        A solve that the limit stops returns its best so far, so a figure that ends late is dropped, unless
        `keep_if_late` says that it is true all the same.
        """
        with contextlib.suppress(OutOfTime):
            clock.stop_if_out_of_time(f"computing {FURTHER_FIGURES[name]}")
            try:
                value = compute()
            except LpmdpError:
                if not clock.out_of_time():
                    raise
            else:
                if keep_if_late or not clock.out_of_time():
                    return value
        self.omitted.append(name)
        return otherwise

    @property
    def minimises_cost(self) -> bool:
        """False if the user has put an objective of their own in its place."""
        return not self.own_model or self.own_model["objective_holds_cost"]

    @property
    def cost_rate(self) -> float | None:
        """The cost per time unit, or None under a criterion that has no rate."""
        return self.plan.cost_rate

    def describe_cost(self) -> str:
        """Return the policy's cost as a precise figure with its unit."""
        return self.context.problem.units.precise_rate(self.plan.cost_rate)

    def prove_exactly(self) -> "Proof | None":
        """Prove the optimum in rational arithmetic. Return None if time runs out."""
        from lpmdp.checks.exact import prove

        return prove(self.optimum, self.context.problem.typed_pairs(), Oracle())

    @property
    def present_value(self) -> float | None:
        """The present value from the start, with any terms that the user's program has added to the cost."""
        program = self.own_model
        if program and program["objective_adds_to_cost"] and not self.plan.mdp.average:
            return self.plan.mdp.sign * program["sense"] * program["objective"]
        return self.plan.present_value

    @property
    def bound(self) -> float | None:
        """The certificate bounds only the MDP's own cost, so there is no bound on a user's larger program."""
        if not self.has_bound:
            return None
        if self.own_model and (self.own_model["variables"] or not self.minimises_cost):
            return None
        if self.optimum.method is Method.MILP and self.deterministic:
            return self.deterministic["bound"]
        return self.checks["certificate"].figures["bound"]

    @cached_property
    def policy(self) -> Table:
        return Table("policy", self.plan.policy.columns(self.plan.mdp), {"interval": self.context.problem.units.times})

    @cached_property
    def actions(self) -> list[str]:
        """Each state's likeliest action, without any continuous part."""
        mdp = self.plan.mdp
        names = mdp.actions.texts if self.model.lists_every_choice else mdp.actions.columns["action"]
        return [names[code] for code in mdp.action_of(self.plan.policy.main_pairs(mdp)).tolist()]

    def simulator(self) -> Step | None:
        return self.context.problem.simulator(self.plan.mdp, self.choice.values)

    def policy_in_words(self) -> list[Section]:
        return policy_sections(self.context.problem, self.plan, self.decisions)

    @cached_property
    def action_values(self) -> ActionValues:
        if not self.minimises_cost:
            raise InputError(
                "this policy is best for an objective of your own, so the model's costs do not explain it."
            )
        return ActionValues(self.optimum)

    @cached_property
    def own_decisions(self) -> Decisions:
        return presenter_of(self.context.problem).decisions(self.plan, self.choice.values)

    @cached_property
    def further_decisions(self) -> Decisions:
        if self.program and self.program.optimum:
            compute = partial(self.model.decisions_for_program, self, self.program.optimum)
        elif self.options:
            compute = partial(self.model.further_decisions, self)
        else:
            return {}
        if not self.model.has_further_decisions(self):
            return {}
        return self._in_time("further_decisions", compute, {}, keep_if_late=True)

    @cached_property
    def decisions(self) -> Decisions:
        return self.own_decisions | self.further_decisions

    @cached_property
    def long_run(self) -> LongRun:
        if self.plan.mdp.undiscounted is None:
            return LongRun.of(self.plan)
        return self._in_time("long_run", partial(LongRun.of, self.plan), LongRun(None), keep_if_late=True)

    @cached_property
    def alternatives(self) -> list[Alternative]:
        """The simple rules that the saving is measured against."""
        if self.against or self.own_model:
            return []
        context = replace(self.context, is_checked=False)
        compute = partial(presenter_of(context.problem).alternatives, self.plan, self.decisions, context)
        try:
            return self._in_time("alternatives", compute, [])
        except LpmdpError:  # An alternative that cannot be costed is no reason to lose the answer.
            return []

    @cached_property
    def free_cost_rate(self) -> float | None:
        if not self.options or not self.optimum.rows or self.optimum.stopped:
            return None
        return self._in_time("free_cost_rate", partial(self.model.free_cost_rate, self), None)

    @cached_property
    def uncertainty(self) -> Json | None:
        if not self.options or not self.model.has_uncertainty_range or not self.context.problem._origin.all_fitted():
            return None
        return self._in_time("uncertainty", partial(self.model.uncertainty, self), None)

    @cached_property
    def rounding(self) -> Rounding | None:
        """A deterministic policy near a randomised optimum. Only a report shows it, so no inner solve pays for it."""
        # A user's program may have rows that the search cannot check, and a reduction may have replaced the policy.
        is_plain = self.options is not None and self.program is None and self.reduced is None
        if not (is_plain and self.has_prices and self.optimum.rows and self.model.reports_by_state):
            return None
        if not self.plan.policy.is_randomised(self.plan.mdp):
            return None
        try:
            return round_optimum(self.optimum, self.action_values.regret)
        except LpmdpError:  # A search that fails, or has no time, is no reason to lose the answer.
            return None

    def _price_ranges(self) -> list[list[float] | None]:
        rows = self.optimum.rows
        applies = self.program.has_ranges if self.program else self.options is not None and self.has_prices
        spans = None
        if rows and applies and (self.program or self.model.has_price_ranges):
            spans = self._in_time("range", partial(price_ranges, self.optimum), None)
        return [list(span) for span in spans] if spans else [None] * len(rows)

    @cached_property
    def constraints(self) -> list[Json]:
        rows = self.optimum.rows
        ranges = self._price_ranges()
        return [
            {
                **(row.limit.to_keys() if row.limit else {}),
                "value": self.plan.shown(row),
                "binding": bool(abs(self.plan.excess(row)) <= LIMIT_TOLERANCE),
                "shadow_price": self._shadow_price(k),
                "range": ranges[k],
            }
            for k, row in enumerate(rows)
        ]

    def _shadow_price(self, k: int) -> float | None:
        """The Lagrange multiplier in the user's units and sign: the change in the cost per unit rise of the bound."""
        mdp = self.plan.mdp
        row = self.optimum.rows[k]
        if not self.has_prices or not self.minimises_cost:
            return None
        # Adding 0.0 turns a negative zero into a plain one.
        if self.choice.slopes is not None:
            return self.choice.slopes[k] + 0.0
        to_rate = 1 if row.in_present_value else mdp.rate_factor
        return -mdp.sign * float(self.optimum.multipliers[k]) * to_rate / row.factor + 0.0

    @cached_property
    def warnings(self) -> list[str]:
        problem = self.context.problem
        optimum = self.optimum
        plan = self.plan
        cautions = presenter_of(problem).cautions(plan, self.decisions)
        warnings = [*problem.doubts(), *self.choice.warnings, *cautions, *optimum.doubts]
        warnings += self.against.sheet.notes if self.against and self.against.sheet else []
        warnings += self._omissions()
        if optimum.stopped:
            broken = listed(quoted(row.name) for row in optimum.rows if plan.excess(row) > TOLERANCE)
            reason = optimum.stopped.value
            return [f"{reason} This policy breaks {broken}." if broken else reason, *warnings]
        return warnings + self._multichain_warnings() + self._limit_warnings()

    def _multichain_warnings(self) -> list[str]:
        policy_gain = self.plan.values.level
        gains = (policy_gain, self.optimum.lagrangian_values.level)
        if not any(np.ptp(gain) > TOLERANCE * max_abs(gain) for gain in gains):
            return []
        signed_gains = self.plan.mdp.sign * policy_gain
        return [
            "The model has several closed classes, so the long-run average depends on the start. This is the answer "
            f"for the start; from other states it runs from {figure(np.min(signed_gains))} to "
            f"{figure(np.max(signed_gains))}."
        ]

    def _limit_warnings(self) -> list[str]:
        rows = self.optimum.rows
        constant = dict.fromkeys(row.limit.measure for row in rows if row.limit and not row.amounts.any())
        warnings = [f"No action of this model changes {name}, so a limit on it does nothing." for name in constant]
        if limits := [row.limit for row in rows if row.limit and row.limit.measure in self.plan.measures]:
            units = self.context.problem.units
            warnings += self.long_run.warnings(limits, units, among_all=self.model.lists_every_choice)
        return warnings

    def _omissions(self) -> list[str]:
        if not self.omitted:
            return []
        figures = listed(FURTHER_FIGURES[name] for name in self.omitted)
        return [f"The time limit left out {figures}. Allow more time for a full report."]
