"""`lpmdp.solve`: it checks its arguments, and runs the pipeline."""

from dataclasses import replace

from lpmdp.base import clock
from lpmdp.base.errors import InputError
from lpmdp.base.words import quoted, suggestion
from lpmdp.lp.drivers import resolve_solver_name
from lpmdp.mdp.answer import Method
from lpmdp.problems.kinds import Model
from lpmdp.solving import pipeline
from lpmdp.solving.context import Constraints, Context, Options, Request
from lpmdp.solving.given_policy import PolicySource
from lpmdp.solving.results.solution import Solution

_METHODS = (Method.AUTO, Method.LP, Method.DECOMPOSITION)


def solve(
    model: Model,
    constraints: Constraints = (),
    *,
    method: str = "auto",
    deterministic: bool = False,
    exact: bool = False,
    time_limit: float | None = None,
    cross_check: bool = True,
    solver: str | None = None,
    gap: float = 1e-3,
    against: PolicySource | None = None,
    confidence: float | None = None,
    start_from: Solution | None = None,
    robust: bool = False,
) -> Solution:
    """The optimal policy within the limits, with its proof.

    Parameters
    ----------
    model : problem, MDP, path or str
        What to solve. Text is a model file's path, or the name of a bundled model.
    constraints : iterable of Limit, Forbid, Force or str
        Limits and rules beside those of the model, such as ``Budget(600)`` or ``"failures<=0.01"``.
    method : {"auto", "lp", "decomposition"}
        The whole dual linear program in HiGHS, or Dantzig-Wolfe decomposition; by default, by the model's size.
    deterministic : bool
        Whether to take one action in each state, and never choose by chance.
    exact : bool
        Whether to prove optimality in rational arithmetic too.
    time_limit : float, optional
        Seconds after which the best so far is returned, with the status `stopped`. If the policy is proved in time,
        the status is `optimal`, and `omitted` names any further figures for which no time was left.
    cross_check : bool
        Whether value iteration checks the answer too.
    solver : str, optional
        Any that Pyomo knows, such as ``"gurobi_direct"``, for the whole program. Its answer is certified like our own.
    gap : float
        With hidden wear, how far above its proven lower bound the plan may be, as a share, and still be `optimal`.
    against : path, DataFrame, Solution, mapping or callable, optional
        Your own policy, as for `evaluate`. The summary then gives the saving over it.
    confidence : float, optional
        For a fleet, the least probability with which the budget must be kept, such as 0.9. With `robust`, the
        probability with which the intervals made from counts all hold, by default 0.9.
    start_from : Solution, optional
        An earlier answer to a similar model, as a first guess. The optimum is certified as it is without one.
    robust : bool
        Whether to find the policy with the best worst case, when nature picks the transition probabilities within
        the model's intervals. The result's costs and values are then worst cases, unless they are named "nominal".

    Returns
    -------
    Solution

    Raises
    ------
    InputError
        If the model is wrong.
    InfeasibleError
        If no policy meets the limits, or it is proved that no work list keeps the confidence.
    SolverError
        If the answer fails a check, or no work list that keeps the confidence was found.

    Examples
    --------
    >>> round(lpmdp.solve("forklift", [lpmdp.Budget(600)]).cost_rate, 2)
    1746.86
    """
    if method not in _METHODS:
        raise InputError(f"unknown method {quoted(method)}. {suggestion(method, _METHODS)}")
    if solver is not None and method == Method.DECOMPOSITION:
        raise InputError("a solver that you name takes the whole program. Leave out the method, or the solver.")
    if not 0 < gap < 1:
        raise InputError(f"the gap is {gap:g}, but it is a share above 0 and under 1. For 0.1%, write 0.001.")
    if start_from is not None and not isinstance(start_from, Solution):
        raise InputError(f"start_from is of the type {type(start_from).__name__}. Give a Solution from lpmdp.solve.")
    options = Options(
        method=Method.LP if solver else Method(method),
        deterministic=deterministic,
        exact=exact,
        cross_check=cross_check,
        solver=resolve_solver_name(solver),
        gap=gap,
    )
    with clock.limited_to(time_limit):
        if robust:
            context = Context.of(model, constraints, request=Request("robust", {"confidence": confidence}))
        else:
            context = Context.of(model, constraints, confidence)
        rival = None if against is None else context.model.rival(against)
        earlier = None if start_from is None else start_from._found
        found = replace(pipeline.run(context, options, earlier), against=rival)
        if time_limit is not None:
            found.complete()
        return found.model.solution(found)
