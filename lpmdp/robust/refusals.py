"""What a robust solve does not cover, each with the reason and a cure."""

from numbers import Real

from lpmdp.base.errors import InputError
from lpmdp.base.words import listed, quoted
from lpmdp.mdp.answer import HIGHS, Method
from lpmdp.mdp.model import MDP
from lpmdp.problems.common.capabilities import Calendar
from lpmdp.problems.problem import Problem
from lpmdp.solving.context import Context, Options

NOT_EXACT = (
    "exact arithmetic proves linear programs, and a robust solve is not one. Leave out exact: the robust certificate "
    "already includes the rounding error."
)
RANDOMISED_RIVAL = (
    "a robust solve compares worst cases, and certifies them only for a policy with one action in each state. Give "
    "such a policy, or leave out against."
)
_USE_HEDGE = "Use lpmdp hedge, which takes scenarios from fitted records or from --vary."


def check_confidence(confidence: object) -> None:
    if confidence is None or (isinstance(confidence, Real) and 0 < float(confidence) < 1):
        return
    raise InputError(f"the confidence is {confidence}, but it is a share above 0 and under 1. For 90%, write 0.9.")


def check_kind(problem: Problem) -> None:
    """Refuse a problem that is not one MDP of its own, before anything is built."""
    if isinstance(problem, Calendar):
        raise InputError(
            "robust is for one asset, and a fleet's assets share limits in each period, which it cannot keep. "
            "Use lpmdp hedge, which chooses a work list for many scenarios."
        )
    if problem.is_hidden:
        raise InputError(
            "robust needs the state to be seen, and this model's is hidden. Leave out robust, and use lpmdp sweep to "
            "see how the answer moves with the wear."
        )
    if problem.searches:
        raise InputError(_describe_missing_uncertainty(problem))


def check_criterion_and_limits(context: Context) -> None:
    """Refuse what the robust Bellman equation does not cover."""
    problem = context.problem
    if problem.objective.criterion is not None:
        raise InputError(
            f'robust covers discounted costs and horizons, and not criterion = "{problem.objective.criterion}". '
            "Give a discount_factor in place of the criterion and any terminal states."
        )
    if context.given:
        names = listed(quoted(limit.label) for limit in context.given)
        raise InputError(
            f"robust cannot keep limits, such as {names}, because that problem is not a linear program. Leave them "
            "out. Or use lpmdp hedge, which keeps limits in scenarios drawn from counts or given with --vary."
        )


def check_options(options: Options) -> None:
    if options.exact:
        raise InputError(NOT_EXACT)
    if options.method is not Method.AUTO or options.solver != HIGHS:
        raise InputError(
            "a robust solve is not a linear program, and always uses robust policy iteration. Leave out the method "
            "and the solver."
        )


def check_uncertainty(problem: Problem, mdp: MDP, confidence: float | None) -> None:
    """Refuse a model with no intervals, and a confidence that would have no effect."""
    if mdp.uncertain is None:
        raise InputError(_describe_missing_uncertainty(problem))
    if mdp.uncertain.stated.fault is not None:
        raise InputError(mdp.uncertain.stated.fault)
    if confidence is not None and mdp.uncertain.counts is None:
        raise InputError(
            "confidence sets the width of intervals made from counts, and this model gives its intervals as low and "
            "high. Leave out the confidence."
        )


def _describe_missing_uncertainty(problem: Problem) -> str:
    """Say how to state the uncertainty, in words that fit the kind."""
    fault = "robust needs intervals or counts for the transition probabilities"
    if not problem.is_built_from_keys:
        return (
            f"{fault}, and this MDP has none. Give MDP.from_arrays or MDP.from_pairs low and high, or counts in place "
            "of the probabilities. MDP.from_frames takes the columns low and high, or count."
        )
    if problem.kind == "table":
        return (
            f"{fault}, and this model has none. Add the columns low and high to its transitions, or give a column "
            "count in place of probability."
        )
    if problem.kind == "condition":
        return (
            f"{fault}, and this model has none. Give its wear as a matrix of counts, with the key wear.counts. If the "
            "wear is fitted from records, use lpmdp hedge."
        )
    return f"{fault}, which only the kinds table and condition take, and not the kind {problem.kind}. {_USE_HEDGE}"
