"""How a kind presents its answer: as JSON decisions, sentences, tables and charts."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, Generic, Protocol

import numpy as np
from typing_extensions import TypeVar

from lpmdp.base.outline import Chart, Section
from lpmdp.base.words import span
from lpmdp.mdp.answer import EvaluatedPolicy
from lpmdp.problems.common.alternatives import Alternative, obvious_alternatives
from lpmdp.problems.common.capabilities import Action, ChoiceValues, Decisions, SearchContext
from lpmdp.problems.common.state_charts import draw_policy, time_chart


class _HasStateNoun(Protocol):
    state_noun: ClassVar[str]


Kind = TypeVar("Kind", bound=_HasStateNoun, default=Any)


class Presenter(Generic[Kind]):
    """The defaults suit any MDP. A kind overrides those that it can say better, in a subclass.

    `plan` is always the evaluated policy, and `decisions` is what the method of that name returned for it, together
    with any decisions that took further solves.
    """

    decision_labels: ClassVar[Mapping[str, tuple[str, bool]]] = {
        "replace_at": ("The age to replace it at", True),
        "interval": ("The interval", True),
        "intervals.1": ("The first interval", True),
        "intervals_per_cycle": ("The number of runs in a cycle", False),
        "improvement_factors.1": ("The first improvement factor", False),
    }
    """For each decision whose uncertainty a report gives: its name in words, and whether it is a duration."""

    def __init__(self, problem: Kind) -> None:
        self.problem = problem

    def decisions(self, plan: EvaluatedPolicy, choice: ChoiceValues) -> Decisions:
        """Return the answer in the kind's own terms, as JSON data."""
        return {}

    def advice(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[str]:
        """Return the decisions as sentences. The first one says what to do."""
        return []

    def remarks(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[str]:
        """Return sentences on what the cost includes or leaves out."""
        return []

    def cautions(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[str]:
        """Return warnings about the answer."""
        return []

    def sections(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[Section] | None:
        """Return the kind's own account of the policy. With None, the report lists runs of states with one action."""
        return None

    def alternatives(self, plan: EvaluatedPolicy, decisions: Decisions, context: SearchContext) -> list[Alternative]:
        """Return the simple rules that the saving is measured against, the most obvious one first."""
        return obvious_alternatives(plan.mdp)

    def greatest(self, decision: str) -> float:
        """Return the upper end of a decision's range, by its key. An uncertainty interval is cut off there."""
        return math.inf

    def decision_tolerances(self, plan: EvaluatedPolicy) -> dict[str, tuple[float, float]]:
        """Return (tolerance, floor) for each decision that `verify` cannot recompute to the usual accuracy.

        A saved value may differ by tolerance * max(|true value|, floor).
        """
        return {}

    def state_words(self, first: str, last: str) -> str:
        """Describe a run of consecutive states, such as "levels 3-6"."""
        plural = "" if first == last else "s"
        return f"{self.problem.state_noun}{plural} {span(first, last)}"

    def start_words(self) -> str | None:
        """Describe the state in which the model starts, or return None to show its label."""
        return None

    def phrase(self, action: Action) -> str:
        """Describe an action, given its row of the MDP's action labels."""
        return str(action["action"])

    def breakdown(self, plan: EvaluatedPolicy) -> dict[str, float]:
        """Split the cost rate into named parts that add up to it. By default there is one part for each action."""
        mdp = plan.mdp
        pairs = plan.policy.pairs
        totals = np.bincount(mdp.action_of(pairs), plan.occupation * mdp.cost[pairs])
        return {mdp.actions.texts[code]: mdp.to_rate * total for code, total in enumerate(totals) if total}

    def charts(self, plan: EvaluatedPolicy, choice: ChoiceValues, decisions: Decisions) -> list[Chart]:
        """Return the figures of the report, the main one first."""
        noun = self.problem.state_noun
        return [draw_policy(plan, noun), time_chart(plan, noun)]


class _AugmentedPresenter(Presenter):
    """Presents a plan whose states hold more than the kind's own, such as whether an event has happened."""

    def alternatives(self, plan: EvaluatedPolicy, decisions: Decisions, context: SearchContext) -> list[Alternative]:
        return []


# These methods take a plan, which a kind may assume to be on the MDP that it built.
_READING_A_PLAN = (
    "decisions",
    "advice",
    "remarks",
    "cautions",
    "sections",
    "alternatives",
    "decision_tolerances",
    "breakdown",
    "charts",
)

# Releases 0.1.0 and 0.2.0 had no presenter. Their kinds wrote these methods on the problem itself.
_HOOKS = (
    "decisions",
    "advice",
    "remarks",
    "cautions",
    "sections",
    "alternatives",
    "greatest",
    "state_words",
    "phrase",
    "breakdown",
    "charts",
)


class ReleasedHooks(ABC):
    """The methods that a kind of an earlier release overrides, and may call through `super()`."""

    @abstractmethod
    def presenter(self) -> Presenter: ...

    def _built_in(self, name: str) -> Any:
        """Return a method of the presenter's class. Any other method that it calls heeds the problem's overrides."""
        presenter = presenter_of(self)
        return partial(getattr(type(presenter), name), presenter)

    def decisions(self, plan: EvaluatedPolicy, choice: ChoiceValues) -> Decisions:
        return self._built_in("decisions")(plan, choice)

    def advice(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[str]:
        return self._built_in("advice")(plan, decisions)

    def remarks(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[str]:
        return self._built_in("remarks")(plan, decisions)

    def alternatives(self, plan: EvaluatedPolicy, decisions: Decisions, context: SearchContext) -> list[Alternative]:
        return self._built_in("alternatives")(plan, decisions, context)

    def greatest(self, decision: str) -> float:
        return self._built_in("greatest")(decision)

    def state_words(self, first: str, last: str) -> str:
        return self._built_in("state_words")(first, last)

    def phrase(self, action: Action) -> str:
        return self._built_in("phrase")(action)

    def breakdown(self, plan: EvaluatedPolicy) -> dict[str, float]:
        return self._built_in("breakdown")(plan)

    def charts(self, plan: EvaluatedPolicy, choice: ChoiceValues, decisions: Decisions) -> list[Chart]:
        return self._built_in("charts")(plan, choice, decisions)


class ReleasedCautions(ReleasedHooks):
    """For a built-in kind that was released with `cautions`, which its subclasses may call through `super()`."""

    def cautions(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[str]:
        return self._built_in("cautions")(plan, decisions)


class ReleasedSections(ReleasedHooks):
    """For a built-in kind that was released with `sections`, which its subclasses may call through `super()`."""

    def sections(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[Section]:
        return self._built_in("sections")(plan, decisions)


def presenter_of(problem: ReleasedHooks) -> Presenter:
    """Return the problem's presenter, in which any hook that its class overrides takes the place of the method.

    Only methods count as hooks, so a key that happens to have a hook's name is left alone. A plan on states
    that a reduction has added to never reaches the kind's own methods.
    """
    presenter = copy.copy(problem.presenter())
    for name in _HOOKS:
        hook = getattr(type(problem), name, None)
        if callable(hook) and hook is not getattr(ReleasedHooks, name, None):
            setattr(presenter, name, partial(hook, problem))
    general = _AugmentedPresenter(problem)
    for name in _READING_A_PLAN:
        setattr(presenter, name, partial(_present, getattr(presenter, name), getattr(general, name)))
    return presenter


def _present(
    own: Callable[..., Any], general: Callable[..., Any], plan: EvaluatedPolicy, *rest: Any, **named: Any
) -> Any:
    method = own if plan.mdp.states.opening is None else general
    return method(plan, *rest, **named)
