"""What a solve found for hidden wear. Its plan is the chain of a controller, and its prices are those of the bound."""

from dataclasses import dataclass, replace

import numpy as np

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Section, Table
from lpmdp.base.words import listed, percent, quoted
from lpmdp.hidden.beliefs import BeliefSet
from lpmdp.hidden.controller import Controller, reachable_states
from lpmdp.hidden.refinement import Bracket, relative_gap
from lpmdp.mdp.answer import Optimum
from lpmdp.mdp.check import TOLERANCE
from lpmdp.mdp.outcome import Sample, Step
from lpmdp.mdp.pomdp import POMDP
from lpmdp.problems.common.capabilities import Decisions
from lpmdp.problems.common.hidden_hooks import hidden_hooks_of
from lpmdp.problems.common.own_measures import charges
from lpmdp.problems.presenter import presenter_of
from lpmdp.solving.results.action_values import ActionValues
from lpmdp.solving.results.findings import Findings

# The summary spells out at most this many steps of a plan, so that it fits on a screen.
_MAX_STEPS_SHOWN = 16


@dataclass(frozen=True, eq=False, kw_only=True)
class HiddenFindings(Findings):
    pomdp: POMDP
    controller: Controller
    beliefs: BeliefSet
    lower: Optimum
    """The optimum of the belief MDP, which is a lower bound."""
    asked_gap: float
    bracket: Bracket | None = None

    @property
    def bound(self) -> float:
        """The tightest bound that a check proved, as a rate in the user's sign."""
        bounds = [self.checks["certificate"].figures["bound"]]
        if (parts := self.checks.get("independent_parts")) and parts.passed:
            bounds.append(parts.figures["bound"])
        return max(bounds, key=lambda bound: self.pomdp.sign * bound)

    @property
    def is_within(self) -> bool:
        return all(self.plan.excess(row) <= TOLERANCE for row in self.optimum.rows)

    @property
    def is_provisional(self) -> bool:
        """A gap that is still open excuses no failed check. Only a plan that breaks a limit is provisional."""
        return not self.is_within

    @property
    def gap(self) -> float:
        return relative_gap(self.plan.cost, self.bound / self.plan.mdp.to_rate)

    @cached_property
    def _is_possible(self) -> Bools:
        """Mark the readings that can occur at each node."""
        return self.pomdp.possible_readings(reachable_states(self.plan.mdp, self.controller), self.controller.action)

    @cached_property
    def policy(self) -> Table:
        """A row for each node: its action, the chance of beginning there, and the next node after each reading."""
        controller = self.controller
        pomdp = self.pomdp
        columns: dict[str, list[object]] = {
            "node": [*range(1, len(controller) + 1)],
            **pomdp.actions.rows(controller.action.tolist()),
        }
        columns["start"] = (pomdp.starts.sum(axis=1) @ controller.first).tolist()
        for name, successor, possible in zip(pomdp.readings, controller.successor.T, self._is_possible.T, strict=True):
            if possible.any():
                columns[f"after {name}"] = [
                    node + 1 if is_possible else None
                    for node, is_possible in zip(successor.tolist(), possible, strict=True)
                ]
        return Table("policy", columns, {"interval": self.context.problem.units.times})

    @cached_property
    def actions(self) -> list[str]:
        return [self.pomdp.actions.texts[code] for code in self.plan.mdp.action_of(self.plan.policy.pairs).tolist()]

    @cached_property
    def own_decisions(self) -> Decisions:
        """The figures that take further solves stay None if the time limit leaves those out."""
        decisions: Decisions = {"nodes": len(self.controller), "perfect_information_cost_rate": None}
        if hidden_hooks_of(self.context.problem).has_naive_policy:
            decisions["naive_cost_rate"] = None
        return decisions

    @cached_property
    def action_values(self) -> ActionValues:
        raise InputError("with hidden wear an action's value depends on the belief. For one asset's, use advise.")

    @cached_property
    def warnings(self) -> list[str]:
        problem = self.context.problem
        rows = self.optimum.rows
        if self.optimum.stopped:
            broken = listed(quoted(row.name) for row in rows if self.plan.excess(row) > TOLERANCE)
            shortfall = f"This plan breaks {broken}." if broken else f"Its gap is {percent(self.gap)}."
            return [f"{self.optimum.stopped.value} {shortfall}", *problem.doubts()]
        if not rows:
            return problem.doubts()
        limits = [row.limit for row in rows if row.limit]
        return problem.doubts() + self.long_run.warnings(limits, problem.units, among_all=False, can_average=False)

    def phrase(self, code: int) -> str:
        return presenter_of(self.context.problem).phrase(
            {name: column[code] for name, column in self.pomdp.actions.columns.items()}
        )

    def policy_in_words(self) -> list[Section]:
        controller = self.controller
        lines = [self._start_in_words(start) for start in range(len(self.pomdp.starts))]
        for node in range(min(len(controller), _MAX_STEPS_SHOWN)):
            lines.append(f"step {node + 1}: {self.phrase(controller.action[node])}. {self._next_in_words(node)}")
        if len(controller) > _MAX_STEPS_SHOWN:
            lines.append(
                f"The full plan has {len(controller):,} steps. A wider --gap may give fewer, and lpmdp advise "
                "follows the plan for you."
            )
        return [Section("The plan", lines)]

    def _start_in_words(self, start: int) -> str:
        pomdp = self.pomdp
        origin = ""
        if len(pomdp.starts) > 1:
            origin = f" from {pomdp.levels[int(pomdp.starts[start].argmax())]}"
        shares = self.controller.first[start]
        nodes = np.flatnonzero(shares)
        if len(nodes) == 1:
            return f"Begin{origin} at step {nodes[0] + 1}."
        steps = listed((f"step {node + 1} ({percent(shares[node])} of the assets)" for node in nodes), last="or")
        return f"Begin{origin} at {steps}. Draw once for each asset, or share the assets out so."

    def _next_in_words(self, node: int) -> str:
        readings_by_step: dict[int, list[str]] = {}
        for reading in np.flatnonzero(self._is_possible[node]).tolist():
            step = int(self.controller.successor[node, reading]) + 1
            readings_by_step.setdefault(step, []).append(self.pomdp.readings[reading])
        if len(readings_by_step) == 1:
            return f"Then step {next(iter(readings_by_step))}."
        cases = (f"{_readings_in_words(readings)}, step {step}" for step, readings in readings_by_step.items())
        opening = "If it reads" if self.pomdp.continuous else "If"
        return f"{opening} {'; if '.join(cases)}."

    def simulator(self) -> Step:
        return _ControllerSimulator(self)


def _readings_in_words(readings: list[str]) -> str:
    if len(readings) > 2 and readings[0].isdecimal():
        first = int(readings[0])
        if readings == [str(number) for number in range(first, first + len(readings))]:
            return f"{readings[0]} to {readings[-1]}"
    return listed(("nothing shows" if name == "none" else name for name in readings), most=len(readings), last="or")


class _ControllerSimulator:
    """Moves the true level, draws a reading of it, and follows the controller. It does not use the chain's matrix."""

    def __init__(self, findings: HiddenFindings) -> None:
        problem = findings.context.problem
        self._pomdp = findings.pomdp
        self._controller = findings.controller
        self._simulate_levels = hidden_hooks_of(problem).level_simulator(findings.pomdp)
        self._cost = findings.plan.mdp.cost - charges(problem.measures, findings.plan.mdp)

    def __call__(self, pairs: Ints, random: np.random.Generator) -> Sample:
        return self.resumed(pairs, random, None)

    def resumed(self, pairs: Ints, random: np.random.Generator, memory: Floats | None) -> Sample:
        pomdp = self._pomdp
        node, level = np.divmod(pairs, len(pomdp.levels))
        action = self._controller.action[node]
        if self._simulate_levels:
            sample = self._simulate_levels(level, action, random, memory)
        else:
            counted = [name for name in ("failures", "downtime") if name in pomdp.measures]
            counts = {name: pomdp.measures[name][action, level] for name in counted}
            sample = Sample(_draw(pomdp.moves[action, level], random), np.ones(len(pairs)), self._cost[pairs], counts)
        next_level = sample.state
        reading = _draw(pomdp.reading[action, next_level], random)
        return replace(sample, state=self._controller.successor[node, reading] * len(pomdp.levels) + next_level)


def _draw(weights: Floats, random: np.random.Generator) -> Ints:
    """Draw one column for each row, with probabilities in proportion to the row's weights."""
    cumulative = weights.cumsum(axis=1)
    return (cumulative[:, :-1] <= random.random((len(cumulative), 1)) * cumulative[:, -1:]).sum(axis=1)
