"""Verification of a saved hedge.

The scenarios are built again from their saved values, so no random number is drawn, and another computer gets the same
scenarios. Each scenario's own optimum is found and certified again, both saved plans are costed and certified in every
scenario, and every figure of the result is compared. The search for the best plan is not repeated.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from lpmdp.base.errors import SolverError
from lpmdp.base.outline import Json, to_json_data
from lpmdp.base.words import counted, listed
from lpmdp.hedging.base import Chosen
from lpmdp.hedging.figures import RowStatus, ScenarioRow
from lpmdp.hedging.findings import HedgeFindings
from lpmdp.hedging.result import Hedge, seal_of
from lpmdp.hedging.running import ScenarioRunner
from lpmdp.mdp.answer import Optimality
from lpmdp.mdp.check import Check
from lpmdp.problems.kinds import Model
from lpmdp.solving.audit import differences
from lpmdp.solving.context import Context
from lpmdp.solving.results.saved import Saved
from lpmdp.studies.hedge import Study, read_goal
from lpmdp.studies.scenarios import ScenarioSource, scenario_source

# A message lists at most this many of the figures that differ.
_MAX_FAULTS_LISTED = 6
# These members describe the run or the inputs. The seal and the check of the model cover them.
_NOT_COMPARED = ("checks", "warnings", "versions", "settings", "model", "fitted", "proof", "seal")
# A member whose name ends in one of these is a cost or a difference of costs, so its error is a share of the costs.
_AMOUNTS = ("cost_rate", "regret", "saving", "standard_error")
# Any other figure is judged against its own size, but a share or a gap near 0 against this one.
_LEAST_SIZE = 0.01
_UNSOLVED = (RowStatus.FAILED, RowStatus.STOPPED)


def check_hedge(
    context: Context, saved: Saved, function: Callable[..., Model] | None
) -> tuple[dict[str, Check], HedgeFindings | None, list[str]]:
    """Return the checks, the rebuilt findings, and sentences on what is not proved.

    `function` is the user's own, if that is what was hedged. A malformed result raises an error such as ValueError.
    """
    try:
        found = _rebuild(context, saved, function)
    except SolverError as error:
        return {"certificate": Check(False, str(error).rstrip("."))}, None, []
    solved = counted(len(found.used_rows), "scenario")
    checks = {"certificate": Check(True, f"the own optimum and the saved plans' costs are certified in {solved}")}
    checks |= found.checks
    checks["figures"] = _check_figures(saved, found)
    checks["seal"] = _check_seal(saved)
    return checks, found, _describe_unproved(found)


def _rebuild(context: Context, saved: Saved, function: Callable[..., Model] | None) -> HedgeFindings:
    assert context.request is not None
    request = context.request.settings
    goal = read_goal(request["criterion"], request["confidence"], request["gap"])
    source = scenario_source(function or context.problem, request.get("vary"), context.added)
    fresh_records = saved["fresh"]["scenarios"] if saved["fresh"] else []
    _require_every_scenario(source, request, saved["scenarios"], fresh_records)

    proof = saved["proof"]
    bound = None if saved["bound"] is None else float(saved["bound"])
    chosen = Chosen(proof["hedged"], Optimality(saved["optimality"]), bound, bool(proof["stopped"]))
    with ScenarioRunner(jobs=1) as runner:
        study = Study(context, source, goal, runner)
        study.solve(source.restore(_solved_values(saved["scenarios"])))
        if study.failures:
            raise SolverError(f"a scenario could not be solved again: {study.failures[0].reason}")
        if study.reduction.describes_own_plans:
            saved_plans = zip(study.optima, proof["own_plans"], strict=True)
            study.optima = [replace(optimum, plan=plan) for optimum, plan in saved_plans]
        found = study.assess(chosen, proof["nominal"], source.restore(_solved_values(fresh_records)))
    rows = _with_unsolved(found.rows, saved["scenarios"])
    return replace(found, rows=rows, fresh_rows=_with_unsolved(found.fresh_rows, fresh_records))


def _require_every_scenario(
    source: ScenarioSource, request: Json, records: Sequence[Saved], fresh_records: Sequence[Saved]
) -> None:
    if source.is_drawn:
        is_whole = len(records) == len(fresh_records) == request["draws"]
    else:
        listed_values = to_json_data([scenario.values for scenario in source.scenarios(0, 0)])
        is_whole = not fresh_records and listed_values == [record["values"] for record in records]
    if not is_whole:
        raise ValueError("its scenarios are not those that were asked for")


def _solved_values(records: Sequence[Saved]) -> list[Json]:
    return [record["values"] for record in records if record["status"] not in _UNSOLVED]


def _with_unsolved(rows: Sequence[ScenarioRow], records: Sequence[Saved]) -> list[ScenarioRow]:
    """Put the rows that failed or were cut off back among the rebuilt ones. They claim nothing."""
    rebuilt = iter(rows)
    return [
        ScenarioRow(record["values"], RowStatus(record["status"]), reason=record["reason"])
        if record["status"] in _UNSOLVED
        else next(rebuilt)
        for record in records
    ]


def _check_figures(saved: Saved, found: HedgeFindings) -> Check:
    true = Hedge(found).to_dict()
    names = [name for name in {**true, **saved} if name not in _NOT_COMPARED]
    mismatches = (place for name in names for place in _compare(saved.get(name), true.get(name), name, found))
    if wrong := listed(mismatches, most=_MAX_FAULTS_LISTED):
        return Check(False, f"these do not follow from the model: {wrong}")
    return Check(
        True, "the policies, the costs, the regrets and the shares all follow from the model and the scenarios"
    )


def _compare(saved: object, true: object, path: str, found: HedgeFindings) -> Iterator[str]:
    """Yield each place where two JSON values differ by more than the accuracy of that sort of figure."""
    if path == "importance" and isinstance(saved, list) and isinstance(true, list):
        # Two parameters that matter equally may come in either order.
        saved = {row["parameter"]: row for row in saved}
        true = {row["parameter"]: row for row in true}
    if isinstance(saved, list) and isinstance(true, list) and len(saved) == len(true):
        saved = dict(enumerate(saved, 1))
        true = dict(enumerate(true, 1))
    if isinstance(saved, Mapping) and isinstance(true, Mapping):
        for key in {**true, **saved}:
            yield from _compare(saved.get(key), true.get(key), f"{path}.{key}", found)
    elif path.endswith(_AMOUNTS):
        yield from differences(saved, true, path, found.reduction.tolerance, found.cost_scale)
    else:
        # A share of the variance, or a kind's own decision, may magnify the error of the costs that it comes from.
        yield from differences(saved, true, path, math.sqrt(found.reduction.tolerance), floor=_LEAST_SIZE)


def _check_seal(saved: Saved) -> Check:
    if edited := [name for name, checksum in seal_of(saved).items() if saved["seal"].get(name) != checksum]:
        return Check(False, f"these were edited after saving: {listed(edited)}")
    return Check(True, "the parts that take a search or a random draw to find match their checksums")


def _describe_unproved(found: HedgeFindings) -> list[str]:
    noun = found.reduction.noun
    sentences = [
        f"Both the hedged and the nominal {noun} cost what is shown. The search is not repeated, so it is not proved "
        f"here that no other {noun} does better."
    ]
    checksummed = ["the bound", f"which {noun} is the nominal one"]
    if found.fresh_rows:
        checksummed.append("that the scenarios' values are the seed's draws")
    if found.own_plans is not None:
        checksummed.append(f"each scenario's own {noun}")
    if any(not row.is_used for row in (*found.rows, *found.fresh_rows)):
        checksummed.append("the scenarios that were not solved")
    sentences.append(f"Only a checksum covers {listed(checksummed)}: it shows an edit, but does not stop a forger.")
    return [*sentences, *found.reduction.caveats(found.context)]
