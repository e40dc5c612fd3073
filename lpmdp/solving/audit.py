"""The audit of a saved result: each of its figures is computed again from the model, and compared.

In this module, `saved` is the result's JSON, and `rebuilt` holds the findings that were rebuilt from its proof. The
functions yield a short description of each figure that differs.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lpmdp.base.arrays import max_abs
from lpmdp.base.outline import to_json_data
from lpmdp.base.words import figure
from lpmdp.checks.certificate import certify
from lpmdp.lp.oracle import Oracle
from lpmdp.lp.ranging import price_ranges
from lpmdp.mdp.answer import Method, Status
from lpmdp.mdp.check import TOLERANCE
from lpmdp.problems.presenter import presenter_of
from lpmdp.solving.results.findings import Findings
from lpmdp.solving.results.saved import Saved

# A figure that comes from a further linear program or from a search has only that solver's accuracy.
_SOLVER_TOLERANCE = 1e-6
# A message shows this many digits, so that a difference at the tolerance is visible.
_DIGITS_SHOWN = 12


def mismatches(saved: Saved, rebuilt: Findings) -> Iterator[str]:
    """Compare every figure of a saved result."""
    yield from _compare_plan(saved, rebuilt)
    yield from _compare_decisions(saved, rebuilt)
    yield from _compare_limits(saved, rebuilt)
    yield from _compare_bounds(saved, rebuilt)
    yield from _compare_price_ranges(saved, rebuilt)
    yield from _compare_further_decisions(saved, rebuilt)


def _compare_plan(saved: Saved, rebuilt: Findings) -> Iterator[str]:
    plan = rebuilt.plan
    problem = rebuilt.context.problem
    members = {
        "kind": problem.kind,
        "name": problem.title,
        "time_unit": problem.time_unit,
        "currency": problem.currency,
        "cost_rate": plan.cost_rate,
        "present_value": plan.present_value,
        "measures": plan.measures,
        "long_run": {} if "long_run" in saved.get("omitted", ()) else rebuilt.long_run.figures,
    }
    for name, true_value in members.items():
        yield from differences(saved[name], to_json_data(true_value), name)
    # The record of how the tables were read must differ if this release reads more columns than the saving one did.
    if "tables" in saved and not rebuilt.model.newly_read_columns(saved):
        yield from differences(saved["tables"], _tables_as_saved(saved, rebuilt), "tables")
    yield from differences(saved["values"], plan.labelled_values, "values", floor=max_abs(plan.state_values))
    yield from differences(saved["policy"], to_json_data(rebuilt.policy.records()), "policy")


def _tables_as_saved(saved: Saved, rebuilt: Findings) -> dict[str, Any]:
    """Return the record of how the tables were read, without any intervals or counts that the saving release ignored.

    Such columns stand beside a probability, and so change no figure of that release's results.
    """
    tables = dict(rebuilt.context.record()["tables"])
    for key, sheet in rebuilt.context.problem._origin.all_sheets().items():
        if "probability" not in sheet or key not in saved["tables"]:
            continue
        # The readers of tables are slow to import, and most models do not need them.
        from lpmdp.mdp.builders.uncertain_columns import UNCERTAINTY_ROLES

        ignored = [role.name for role in UNCERTAINTY_ROLES if role.name not in saved["tables"][key]["columns"]]
        tables[key] = tables[key] | dict(sheet.not_using(*ignored).account())
    return tables


def _compare_decisions(saved: Saved, rebuilt: Findings) -> Iterator[str]:
    """Compare the decisions that are read directly from the policy."""
    further_names = saved["proof"]["further_decisions"]
    decisions = {name: value for name, value in saved["decisions"].items() if name not in further_names}
    true_decisions = to_json_data(rebuilt.decisions)
    tolerances = presenter_of(rebuilt.context.problem).decision_tolerances(rebuilt.plan)
    for name in {**true_decisions, **decisions}:
        tolerance, floor = tolerances.get(name, (TOLERANCE, 0.0))
        yield from differences(decisions.get(name), true_decisions.get(name), f"decisions.{name}", tolerance, floor)


def _compare_limits(saved: Saved, rebuilt: Findings) -> Iterator[str]:
    # The ranges take further solves, so they are compared separately. A stopped solve claims no shadow prices.
    skipped = {"range"} if saved["status"] == Status.OPTIMAL else {"range", "shadow_price"}

    def compared_members(limits: Sequence[Saved]) -> list[Saved]:
        return [{key: value for key, value in limit.items() if key not in skipped} for limit in limits]

    yield from differences(compared_members(saved["constraints"]), compared_members(rebuilt.constraints), "constraints")


def _compare_bounds(saved: Saved, rebuilt: Findings) -> Iterator[str]:
    """Compare the bound on the cost, and the optimal cost with no limits."""
    plan = rebuilt.plan
    mdp = plan.mdp
    # The saved bound and the recomputed one may each be off by the tolerance, relative to the gross cost.
    scale = 2 * mdp.rate_factor * plan.gross(mdp.cost)
    if saved["bound"] is not None:
        figures = rebuilt.checks["certificate"].figures
        bound = figures["bound"] if "bound" in figures else certify(rebuilt.optimum, Oracle()).figures["bound"]
        if saved["method"] == Method.MILP:
            yield from differences(saved["deterministic"]["mixed_cost_rate"], bound, "mixed_cost_rate", floor=scale)
            # The bound of branch and bound must lie between the randomised optimum and this policy's cost.
            bound = sorted((bound, saved["bound"], plan.cost_rate))[1]
        elif saved["status"] != Status.OPTIMAL:
            # A stopped solve may have saved a weaker bound, which is true too.
            bound = mdp.sign * min(mdp.sign * saved["bound"], mdp.sign * bound)
        yield from differences(saved["bound"], bound, "bound", floor=scale)
    if saved["free_cost_rate"] is not None:
        free_cost_rate = rebuilt.model.free_cost_rate(rebuilt)
        tolerance = TOLERANCE if rebuilt.model.lists_every_choice else _SOLVER_TOLERANCE
        floor = scale or _SOLVER_TOLERANCE * max_abs(mdp.cost)
        yield from differences(saved["free_cost_rate"], free_cost_rate, "free_cost_rate", tolerance, floor)


def _compare_price_ranges(saved: Saved, rebuilt: Findings) -> Iterator[str]:
    if not any(limit["range"] for limit in saved["constraints"]):
        return
    true_ranges = price_ranges(rebuilt.optimum, rebuilt.context.solver)
    for number, (limit, ends) in enumerate(zip(saved["constraints"], true_ranges, strict=True), 1):
        scale = max_abs(np.array([end for end in ends if math.isfinite(end)]))
        yield from differences(
            limit["range"], to_json_data(ends), f"constraints.{number}.range", _SOLVER_TOLERANCE, scale
        )


def _compare_further_decisions(saved: Saved, rebuilt: Findings) -> Iterator[str]:
    """Compare the decisions that take further solves. One that was saved as null claims nothing."""
    names = saved["proof"]["further_decisions"]
    if not names:
        return
    decisions = saved["decisions"]
    true_decisions = to_json_data(rebuilt.model.audit_decisions(rebuilt, decisions))
    tolerances = presenter_of(rebuilt.context.problem).decision_tolerances(rebuilt.plan)
    for name in names:
        if decisions[name] is not None:
            tolerance, floor = tolerances.get(name, (_SOLVER_TOLERANCE, 0.0))
            yield from differences(decisions[name], true_decisions[name], f"decisions.{name}", tolerance, floor)


def differences(saved: Any, true: Any, name: str, tolerance: float = TOLERANCE, floor: float = 0.0) -> Iterator[str]:
    """Yield the dotted path, beginning with `name`, of each place where two JSON values differ.

    Two numbers count as equal if they are within `tolerance * max(abs(true), floor)` of each other.
    """
    if isinstance(saved, list) and isinstance(true, list) and len(saved) == len(true):
        saved = dict(enumerate(saved, 1))
        true = dict(enumerate(true, 1))
    if isinstance(saved, Mapping) and isinstance(true, Mapping):
        for key in {**true, **saved}:
            yield from differences(saved.get(key), true.get(key), f"{name}.{key}".lstrip("."), tolerance, floor)
    elif _is_number(saved) and _is_number(true):
        if not abs(saved - true) <= tolerance * max(abs(true), floor):
            yield f"{name} (saved {figure(saved, _DIGITS_SHOWN)}, but it is {figure(true, _DIGITS_SHOWN)})"
    elif saved != true:
        yield name


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
