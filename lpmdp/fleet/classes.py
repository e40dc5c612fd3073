"""A fleet's classes: each one's model, as an MDP of one period or of one step within a period.

A per-period model is used as it is. A continuous-time model is first solved by itself, and then discretised in equal
steps, using as few as reproduce its own cost for a new asset.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Ints
from lpmdp.base.clock import with_grace
from lpmdp.base.errors import InputError
from lpmdp.base.units import is_time_unit, length_in, singular
from lpmdp.base.words import quoted
from lpmdp.dp.evaluation import Evaluator
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.fleet.keys import AssetClass, FleetKeys
from lpmdp.mdp.answer import Method, Optimum, Policy
from lpmdp.mdp.intervals import require_nominal
from lpmdp.mdp.limits import Limit
from lpmdp.mdp.model import MDP, build_mdp
from lpmdp.mdp.objective import Objective
from lpmdp.mdp.outcome import scale_measures
from lpmdp.mdp.rules import apply_rules
from lpmdp.problems.common.calendar import Steppable
from lpmdp.problems.common.capabilities import Calendar
from lpmdp.problems.common.life_risk import Risk
from lpmdp.problems.common.own_measures import OwnMeasures, require_actions, with_measures
from lpmdp.problems.common.per_asset import PerAsset
from lpmdp.problems.problem import Problem

# The numbers of steps in a period that are tried, in order.
_STEP_COUNTS = (1, 2, 3, 4, 6, 8, 12, 18, 26, 52)
# More steps make the fleet's MDP larger, so the search ends once the cost is within this share of the class's own.
_TARGET_STEP_ERROR = 0.01
# A class whose cost in steps differs from its own by more than this share draws a warning.
MAX_STEP_ERROR = 0.02
# The search also ends before a class has this many states in one period, since every period and block repeats them.
_MAX_STATES = 60_000


@dataclass(frozen=True)
class Member:
    """One class of the fleet, with the MDP of one of its assets over one step.

    A class whose assets have values of their own has a member for each model that must be built separately.
    """

    name: str
    problem: Problem
    mdp: MDP
    steps: int = 1
    """The number of steps in a period."""
    at_age: Callable[[float], str] | None = None
    """For a class whose inventory gives ages in continuous time, the function that names the state at an age."""
    continuous_value: float | None = None
    """For a continuous-time class, the present value of a new asset in the class's own model."""
    stepped_value: float | None = None
    """The same present value in the discretised model."""
    priced: OwnMeasures = field(default_factory=dict)
    """The measures of the class and of the fleet that have a price. Neither size nor importance scales them."""
    stack: Callable[[Ints], MDP] | None = None
    """If the member has several variants, the function that puts the MDPs of some of them side by side.

    They all have the states and pairs of `mdp`, which is that of the first variant. The outcomes of the stack are
    only the two rows of `AssetArrays.unit_outcomes` for each pair, which `CountedOutcomes` expands.
    """
    is_repaired: Bools | None = None
    """If there is a `stack`, whether the number of failures is Poisson in each pair of `mdp`."""

    @property
    def is_averaged(self) -> bool:
        """Whether it is a continuous-time class whose steps have only the expected amounts of their random events."""
        return self.continuous_value is not None and self.mdp.by_outcome is None

    @property
    def step_error(self) -> float:
        """The relative error that the discretisation makes in the present value of a new asset."""
        if not self.continuous_value or self.stepped_value is None:
            return 0.0
        return abs(self.stepped_value / self.continuous_value - 1)


@dataclass(frozen=True)
class VariedClass:
    """A class whose model takes values from the inventory, and so cannot be built until that has been read."""

    name: str
    problem: Problem
    keys: AssetClass


def risk_of(problem: Problem) -> Risk | None:
    """Return the fitted covariates, exposure and frailty of a model that can take them by asset, if it has any."""
    lifetime = getattr(problem, "lifetime", None) if isinstance(problem, PerAsset) else None
    return None if lifetime is None else lifetime.risk


@with_grace()
def build_classes(fleet: FleetKeys) -> list[Member | VariedClass]:
    """Build the fleet's classes. Those that name one model, with the same steps, share one MDP."""
    built: dict[object, Member | VariedClass] = {}
    classes = []
    for keys in fleet.classes:
        try:
            key = (model_key(keys), keys.steps, tuple(keys.per_asset.items()), keys.counts is None)
            if key not in built:
                clock.stop_if_out_of_time(f"building the class {quoted(keys.name)}")
                built[key] = _build_class(fleet, keys)
        except InputError as error:
            raise InputError(f"class {quoted(keys.name)}: {error}") from None
        fleet._origin.parts[keys.name] = built[key].problem._origin
        classes.append(replace(built[key], name=keys.name))
    return classes


def add_fleet_measures(fleet: FleetKeys, members: list[Member]) -> list[Member]:
    """Add the measures that the fleet defines to each class. A measure or an action that a class lacks counts as 0."""
    require_actions(fleet.measures, {name for member in members for name in member.mdp.actions.texts})
    for name, measure in fleet.measures.items():
        if measure.states:
            raise InputError(
                f"measures.{name}.states: each class has states of its own. Give this measure in the classes' models."
            )
    names = tuple(dict.fromkeys(name for member in members for name in member.mdp.measures))
    measured = []
    for member in members:
        mdp = member.mdp
        stack = member.stack
        if fleet.measures:
            mdp = _with_fleet_measures(mdp, names, fleet.measures)
            stack = stack and partial(_stack_with_fleet_measures, stack, names, fleet.measures)
        defined = member.problem.measures | fleet.measures
        priced = {name: measure for name, measure in defined.items() if measure.price}
        measured.append(replace(member, mdp=mdp, priced=priced, stack=stack))
    return measured


def _with_fleet_measures(mdp: MDP, names: Sequence[str], measures: OwnMeasures) -> MDP:
    every_measure = {name: mdp.measures.get(name, 0 * mdp.cost) for name in names}
    return with_measures(replace(mdp, measures=every_measure), measures)


def _stack_with_fleet_measures(
    stack: Callable[[Ints], MDP], names: Sequence[str], measures: OwnMeasures, variants: Ints
) -> MDP:
    return _with_fleet_measures(stack(variants), names, measures)


def model_key(keys: AssetClass) -> tuple[object, str]:
    """Identify a class's model, so that classes with the same model can share it."""
    source = str(keys.model) if isinstance(keys.model, str | Path) else id(keys.model)
    return source, repr(keys.settings)


def _build_class(fleet: FleetKeys, keys: AssetClass) -> Member | VariedClass:
    if keys.per_asset and keys.counts is not None:
        raise InputError("per_asset names columns of an inventory, and this class has counts. Give it an inventory.")
    try:
        problem = _load_class_problem(fleet, keys, {})
    except InputError as error:
        # The model may leave out a required key that the inventory gives. Each asset's value replaces this stand-in.
        try:
            problem = _load_class_problem(fleet, keys, dict.fromkeys(keys.per_asset, 1))
        except InputError:
            raise error from None
    has_fitted_risk = isinstance(problem, PerAsset) and (bool(problem.risk_columns()) or risk_of(problem) is not None)
    if keys.per_asset or (keys.counts is None and has_fitted_risk):
        return VariedClass(keys.name, problem, keys)
    return build_member(fleet, keys, problem)


def build_member(fleet: FleetKeys, keys: AssetClass, problem: Problem, unruled: MDP | None = None) -> Member:
    """Build a member from its model. `unruled` is the model's MDP before its rules, if that is already known."""
    if isinstance(problem, Steppable):
        return _discretise(fleet, keys, problem)
    _require_same_unit(fleet, problem, "time_unit")
    mdp = apply_rules(unruled or problem.measured(problem.build()), [rule.rule() for rule in problem.rules])
    require_nominal(mdp)
    if mdp.continuous:
        raise InputError(
            "its model has durations, and a table must be per-period to be a class. Delete that column."
            if problem.is_built_from_keys
            else "its MDP runs in continuous time, and must be per-period to be a class. Build it without durations."
        )
    if mdp.sign < 0:
        raise InputError("its model has rewards. Give it costs.")
    if keys.steps:
        raise InputError("its model is per-period. Delete steps.")
    if fleet.budget is not None and "spend" not in mdp.measures:
        cure = "Add that column to its costs." if problem.is_built_from_keys else "Give its outcomes that measure."
        raise InputError(f'its model has no measure "spend" for the budget to limit. {cure}')
    return Member(keys.name, problem, mdp)


def _load_class_problem(fleet: FleetKeys, keys: AssetClass, stand_ins: Mapping[str, object]) -> Problem:
    """Load a class's model with the fleet's objective, and refuse a model that cannot be a class."""
    problem = fleet.class_problem(keys, stand_ins)
    if problem.is_hidden:
        raise InputError(
            "its wear is hidden, and a fleet's inventory gives each asset's true state. Delete its readings."
        )
    if problem.searches and not isinstance(problem, Steppable):
        raise InputError(
            f"its model is of the kind {problem.kind}, which cannot be a class: it chooses its own intervals, which do "
            "not follow the periods of a fleet. Solve it on its own."
        )
    if isinstance(problem, Calendar):
        raise InputError(
            f"its model is of the kind {problem.kind}, which cannot be a class. Name the model of one asset."
        )
    if problem.constraints:
        raise InputError("its model has constraints, which a fleet cannot keep for each asset. Move them to the fleet.")
    if problem.chances:
        raise InputError(
            "its model has a limit on a probability, which a fleet cannot keep for each asset. Delete chances."
        )
    _require_same_unit(fleet, problem, "currency")
    return problem


def _require_same_unit(fleet: FleetKeys, problem: Problem, unit: str) -> None:
    class_unit = getattr(problem, unit)
    fleet_unit = getattr(fleet, unit)
    if class_unit and fleet_unit and singular(class_unit) != singular(fleet_unit):
        raise InputError(
            f"its {unit} is {quoted(class_unit)}, and the fleet's is {quoted(fleet_unit)}. Make them the same."
        )


def _discretise(fleet: FleetKeys, keys: AssetClass, problem: Problem) -> Member:
    """Solve a continuous-time class by itself, and then find the fewest steps that reproduce its cost."""
    if problem.rules:
        raise InputError(
            "its model has rules, which name states that it does not have on a fleet's calendar. Delete them."
        )
    period = 1.0  # the length of the fleet's period, in the class's time unit
    if fleet.time_unit and problem.time_unit and is_time_unit(fleet.time_unit) and is_time_unit(problem.time_unit):
        period = float(length_in(fleet.time_unit, problem.time_unit))
    else:
        _require_same_unit(fleet, problem, "time_unit")
    if period != 1:
        problem = problem.changed({"objective": {"discount_rate": fleet.objective.rate / period}})
    choice = problem.choose(_UnconstrainedContext())
    clock.stop_if_out_of_time(f"building the class {quoted(keys.name)}")
    assert choice is not None and isinstance(problem, Steppable)
    continuous_plan = _UnconstrainedContext().trial(problem.build(choice.values)).plan
    best = None
    for steps in [keys.steps] if keys.steps else _STEP_COUNTS:
        stepped = problem.in_steps(period / steps, period, continuous_plan, choice.values)
        mdp = build_mdp(stepped.pairs, Objective(discount_rate=fleet.objective.rate / steps))
        if best and mdp.state_count * steps > _MAX_STATES:
            break
        if "downtime" in mdp.measures:  # as a share of the fleet's period
            mdp = replace(mdp, measures={**mdp.measures, "downtime": mdp.measures["downtime"] / period})
            mdp = replace(mdp, by_outcome=scale_measures(mdp.by_outcome, {"downtime": 1 / period}))
        stepped_value = _UnconstrainedContext().trial(mdp).plan.cost
        member = Member(keys.name, problem, mdp, steps, stepped.at_age, continuous_plan.cost, stepped_value)
        if best is None or member.step_error < best.step_error:
            best = member
        # A solve that the time limit has cut short could pick other steps, and so give a different model.
        clock.stop_if_out_of_time(f"building the class {quoted(keys.name)}")
        if best.step_error <= _TARGET_STEP_ERROR:
            break
    assert best is not None
    return best


class _UnconstrainedContext:
    """The context in which a class's own search runs: with no limits, policy iteration is all that it needs."""

    limits: Sequence[Limit] = ()
    goal = None
    has_rules = False

    @property
    def is_checked(self) -> bool:
        return False

    def trial(self, mdp: MDP, limits: Sequence[Limit] | None = None) -> Optimum:
        evaluator = Evaluator(mdp)
        best = policy_iteration(evaluator, mdp.cost)
        plan = evaluator.evaluate(Policy.of(best.pairs), best.values)
        return Optimum(plan, (), np.zeros(0), best.values, Method.POLICY_ITERATION)
