"""Verification of a saved result against its model, with neither Pyomo nor highspy.

The model is built again with the saved settings. These checks then run, in order:

    model         The model's keys and tables are those that were solved. Exported tables match the MDP's fingerprint.
    fit           Any saved parameters are the fit of the records.
    certificate   The saved occupation measure, values and multipliers pass the certificate on the rebuilt MDP.
    figures       Every figure that follows from those arrays is computed again, and agrees (`lpmdp.solving.audit`).
    seal          The parts that only a solver could find match their checksums.

A figure that takes a further linear program gets it from SciPy. The result of a study of many solves, such as a hedge,
has its own checks in place of the last three.
"""

import contextlib
import json
import os
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from lpmdp.base import clock
from lpmdp.base.disk import read_bytes
from lpmdp.base.errors import InputError, OutOfTime, SolverError
from lpmdp.base.keys import TOO_DEEP, check_depth
from lpmdp.base.outline import Json, Outline, Section, Table, to_json_data, versions_section
from lpmdp.base.version import RESULT_FORMAT
from lpmdp.base.words import listed
from lpmdp.checks.certificate import certify_infeasible
from lpmdp.lp.optimiser import Optimiser
from lpmdp.lp.oracle import Oracle
from lpmdp.mdp.answer import SCIPY, FarkasCertificate, Method, Status
from lpmdp.mdp.check import Check, as_dicts, checks_section
from lpmdp.mdp.model import MDP
from lpmdp.problems.inputs.saved_fits import using_saved_fits
from lpmdp.problems.inputs.settings import flattened
from lpmdp.problems.kinds import Model, as_problem, load
from lpmdp.problems.problem import Problem, RuleKeys, read_limit
from lpmdp.report.result import Result
from lpmdp.solving import pipeline
from lpmdp.solving.audit import differences
from lpmdp.solving.context import Context, Request, Use
from lpmdp.solving.given_policy import ChosenPolicy
from lpmdp.solving.results.findings import Chain, Findings
from lpmdp.solving.results.saved import VALUES_SEAL, Saved, farkas_from, fitted_parameters, seal_of
from lpmdp.solving.results.solution import Solution
from lpmdp.solving.results.summary import exact_lines
from lpmdp.studies.exported import StandIn, open_exported
from lpmdp.studies.sweep.variants import FunctionVariants

if TYPE_CHECKING:
    from lpmdp.checks.exact import Proof

# A message lists at most this many of the figures that differ.
_MAX_FAULTS_LISTED = 6
# Damaged JSON can have any shape, and reading it raises one of these errors.
_MALFORMED_RESULT_ERRORS = (AttributeError, RecursionError, OverflowError, IndexError, KeyError, TypeError, ValueError)
# A result that answers one of these requests rests on many solves. Each function is imported only when it is needed.
_STUDY_CHECKS = {"hedge": "lpmdp.studies.verify_hedge:check_hedge"}


class _Rebuilt(Protocol):
    """What a verification reports of the findings that it rebuilt."""

    @property
    def context(self) -> Context: ...

    @property
    def cost_rate(self) -> float | None: ...

    def describe_cost(self) -> str: ...


def verify(
    model: Model | Callable[..., Model],
    result: Solution | ChosenPolicy | Mapping[str, object] | str | os.PathLike[str],
    *,
    exact: bool = False,
    settings: Mapping[str, object] | None = None,
    time_limit: float | None = None,
) -> "Verification":
    """Check a saved result against its model.

    Parameters
    ----------
    model : problem, MDP, path, str or callable
        What was solved. Text is a model file's path, or the name of a bundled model. For the result of an MDP, it may
        also be the folder or the workbook that `export` wrote for that MDP. For a hedge of a function, it is that
        function.
    result : Solution, Hedge, dict or path
        The result of `solve` or of `hedge`, or its JSON.
    exact : bool
        Whether to prove it in rational arithmetic too.
    settings : mapping, optional
        Keys to change, beyond those that the result was solved with.
    time_limit : float, optional
        Seconds after which the check is abandoned, with no verdict.

    Returns
    -------
    Verification

    Raises
    ------
    SolverError
        If the result was altered, or the model has changed since. It names what is wrong.

    Examples
    --------
    >>> lpmdp.verify("machine", lpmdp.solve("machine").to_dict()).passed
    True
    """
    saved, source = _read_result(result)
    with clock.limited_to(time_limit), using_saved_fits(fitted_parameters(saved).values()):
        try:
            if study_checks := _study_checks_for(saved):
                verification = _verify_study(study_checks, model, saved, source, settings or {}, exact)
            elif callable(model):
                raise InputError("this result is of one model, and not of a function. Give the model that was solved.")
            else:
                verification = _run_verification(open_exported(model), saved, source, settings or {}, exact)
        except (SolverError, OutOfTime):
            clock.stop_if_out_of_time("verifying")
            raise
        if not verification.passed:
            # A further solve that the time limit stopped may have caused the mismatch.
            clock.stop_if_out_of_time("verifying")
            raise SolverError(f"The result is not verified: {'; '.join(verification.faults)}.", verification)
    return verification


def _study_checks_for(saved: Saved) -> str | None:
    with contextlib.suppress(*_MALFORMED_RESULT_ERRORS):
        return _STUDY_CHECKS[saved["settings"]["request"]["name"]]
    return None


def _verify_study(
    study_checks: str,
    model: Model | Callable[..., Model],
    saved: Saved,
    source: Path | None,
    settings: Mapping[str, object],
    exact: bool,
) -> "Verification":
    """Check the model and its fits, and leave the rest to the study's own checks."""
    if exact:
        raise InputError("exact arithmetic proves one linear program, and this result rests on many. Leave out exact.")
    function = model if callable(model) else None
    nominal = FunctionVariants(model, {}).first_model([{}]) if callable(model) else model
    if fitted_parameters(saved) and isinstance(nominal, Problem):
        nominal = nominal.changed({})  # The problem is made again, so that it takes the saved parameters.
    checks: dict[str, Check] = {}
    context = None
    rebuilt = None
    not_proved: list[str] = []
    try:
        context = _restore_context(nominal, saved, settings, None)
        if context.model.builds_without_solving:
            context.built()  # Building the MDP reads its tables.
        checks["model"] = _check_model(saved, context.problem)
        if checks["model"].passed and (saved_fits := fitted_parameters(saved)):
            checks["fit"] = _check_fit(saved_fits, context.problem)
        if all(check.passed for check in checks.values()):
            own_checks, rebuilt, not_proved = pkgutil.resolve_name(study_checks)(context, saved, function)
            checks |= own_checks
    except _MALFORMED_RESULT_ERRORS as error:
        if context is None:
            _load_problem(nominal, settings)  # A fault in the model is raised as bad input.
        checks["form"] = _malformed(error)
    inputs = [source] if source else []
    inputs += context.problem._origin.inputs() if context else []
    return Verification(source.name if source else "the result", checks, rebuilt, not_proved, None, inputs)


def _malformed(error: Exception) -> Check:
    reason = f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
    return Check(False, f"the result does not fit the model: {reason}")


def _check_fit(saved_fits: Mapping[str, Json], problem: Problem) -> Check:
    """Check that the problem uses the saved parameters. It adopts them only if they agree with a fresh fit."""
    used = {key: fitted.parameters for key, fitted in problem._origin.all_fitted().items()}
    if wrong := listed(differences(saved_fits, to_json_data(used), "", 0.0), most=_MAX_FAULTS_LISTED):
        return Check(False, f"these saved parameters are not the fit of the records: {wrong}")
    return Check(True, "the saved parameters are the fit of the records, to within the fitting tolerance")


def _run_verification(
    model: Model, saved: Saved, source: Path | None, settings: Mapping[str, object], exact: bool
) -> "Verification":
    if fitted_parameters(saved) and isinstance(model, Problem):
        model = model.changed({})  # The problem is made again, so that it takes the saved parameters.
    stand_in = StandIn.of(model, saved)
    if stand_in:
        model = stand_in.mdp
    checks, rebuilt = _run_checks(model, saved, settings, stand_in)
    passed = all(check.passed for check in checks.values())
    if not passed and (columns := _describe_newly_read_columns(model, saved)):
        checks = {"columns": Check(False, f"it was solved without {listed(columns)}, which now changes it"), **checks}

    exact_figures = None
    if exact and rebuilt and passed:
        proof = _prove_exactly(rebuilt, saved)
        checks["exact"] = proof.check
        exact_figures = proof.figures

    inputs = [source] if source else []
    if rebuilt:
        inputs += rebuilt.context.problem._origin.inputs()
    name = source.name if source else "the result"
    not_proved = _describe_unproved(saved, rebuilt)
    if stand_in:
        inputs += stand_in.table._origin.inputs()
        not_proved += stand_in.not_proved() if passed else []
    return Verification(name, checks, rebuilt, not_proved, exact_figures, inputs)


def _read_result(result: object) -> tuple[Saved, Path | None]:
    """Return the result's JSON, and its path if it is a file. Raise InputError if it cannot be verified at all."""
    source = Path(result) if isinstance(result, str | os.PathLike) else None
    name = source or "the result"
    cure = "Give a file that lpmdp solve saved with --out result.json."
    data = read_bytes(source) if source else b""
    try:
        if isinstance(result, Result):
            result = result.to_dict()
        saved = json.loads(data) if source else result
        check_depth(saved.get("settings") if isinstance(saved, Mapping) else None)
    except RecursionError:
        raise InputError(f"{name}: {TOO_DEEP} {cure}") from None
    except ValueError as error:
        raise InputError(f"{name}: this is not valid JSON ({error}). {cure}") from None
    if not isinstance(saved, Mapping) or "format" not in saved or not {"policy", "proof", "seal"} & saved.keys():
        raise InputError(f"{name}: this is not the result of a solve. {cure}")
    if saved["format"] != RESULT_FORMAT:
        raise InputError(
            f"{name}: its format is {saved['format']!r}, and this release reads {RESULT_FORMAT}. Upgrade lpmdp."
        )
    if saved.get("status") == Status.INFEASIBLE and not saved.get("proof"):
        raise InputError(
            f"{name}: it holds no policy, and no proof that its limits cannot be met. Solve again to confirm that."
        )
    if _study_checks_for(saved) and not saved.get("proof"):
        raise InputError(f"{name}: it holds no policy, so there is nothing to verify.")
    if saved.get("own_model"):
        raise InputError(f"{name}: it depends on Pyomo rows of your own, which are not saved. Run your program again.")
    if isinstance(settings := saved.get("settings"), Mapping) and settings.get("custom_limits"):
        raise InputError(f"{name}: it depends on a subclass of Limit, whose row is not saved. Run your program again.")
    return saved, source


def _load_problem(model: Model, settings: Mapping[str, object]) -> Problem:
    if isinstance(model, str | os.PathLike):
        return load(model, settings)
    return as_problem(model).changed(settings) if settings else as_problem(model)


def _run_checks(
    model: Model, saved: Saved, settings: Mapping[str, object], stand_in: StandIn | None
) -> tuple[dict[str, Check], Findings | None]:
    """Return the checks, and the findings rebuilt from the result if it holds a policy that fits the model.

    If some part of the result is malformed, the checks that ran before it are kept, and a failed `form` check is added.
    """
    checks: dict[str, Check] = {}
    context = None
    try:
        context = _restore_context(model, saved, settings, stand_in)
        if stand_in:
            checks["model"] = stand_in.check(context)
            if not checks["model"].passed:
                return checks, None
        chain = Chain.of(context)
        mdp = pipeline.restore(chain, saved)
        checks.setdefault("model", _check_model(saved, context.problem))
        saved_fits = fitted_parameters(saved)
        if saved_fits and checks["model"].passed:
            checks["fit"] = _check_fit(saved_fits, context.problem)
        if saved["status"] == Status.INFEASIBLE:
            return checks | _check_infeasibility(saved, context, mdp), None

        optimum, certificate = chain.model.saved_optimum(saved, mdp)
        rebuilt = pipeline.map_back(Findings(chain, optimum, {"certificate": certificate}))
        checks |= rebuilt.checks
        checks["figures"] = _check_figures(saved, rebuilt, stand_in)
        checks["seal"] = _check_seal(saved)
    except _MALFORMED_RESULT_ERRORS as error:
        if context is None:
            # If the fault is in the model, this raises it as bad input, and not as a failed check.
            _load_problem(model, settings)
        return {**checks, "form": _malformed(error)}, None
    return checks, rebuilt


def _restore_context(model: Model, saved: Saved, settings: Mapping[str, object], stand_in: StandIn | None) -> Context:
    """Return the model with the settings, limits and rules that it was solved with, and then with `settings`."""
    saved_settings = saved["settings"]
    limits = [read_limit(keys) for keys in saved_settings["constraints"]]
    rules = [RuleKeys(**keys).rule() for keys in saved_settings["rules"]]
    if stand_in:
        rules = stand_in.rules_to_apply(rules)
    problem = _load_problem(model, {**saved_settings["set"], **settings})
    request = Request(**saved_settings["request"]) if "request" in saved_settings else None
    return Context(problem, [*limits, *rules], solver=SCIPY, request=request)


def _check_model(saved: Saved, problem: Problem) -> Check:
    changes = list(differences(flattened(saved["model"]), flattened(problem._origin.record()), "", 0.0))
    if changes:
        names = listed(change.removeprefix("keys.") for change in changes)
        return Check(False, f"the model has changed since: {names}")
    return Check(True, "its keys and tables are those that were solved")


def _check_figures(saved: Saved, rebuilt: Findings, stand_in: StandIn | None) -> Check:
    mismatches = list(rebuilt.model.mismatches(rebuilt, saved))
    if stand_in and stand_in.lacks_long_run:
        mismatches = [name for name in mismatches if not name.startswith("long_run")]
    if wrong := listed(mismatches, most=_MAX_FAULTS_LISTED):
        return Check(False, f"these do not follow from the model: {wrong}")
    return Check(True, "the cost, the policy, the values, the measures and the prices all follow from the model")


def _check_seal(saved: Saved) -> Check:
    checksums = seal_of(saved)
    # A result from an older release may lack the checksum of its values, which is then not checked.
    saved_checksums = {VALUES_SEAL: checksums[VALUES_SEAL], **saved["seal"]}
    edited = [name for name in {**checksums, **saved_checksums} if saved_checksums.get(name) != checksums.get(name)]
    if edited:
        return Check(False, f"these were edited after saving: {listed(edited)}")
    return Check(True, "the parts that take a solver to find match their checksums")


def _describe_newly_read_columns(model: Model, saved: Saved) -> list[str]:
    """Name the columns that this release reads and the saving release ignored. They may explain a failed check."""
    with contextlib.suppress(*_MALFORMED_RESULT_ERRORS):
        context = Context(_load_problem(model, saved["settings"]["set"]))
        if context.model.builds_without_solving:
            context.built()  # Building the MDP reads its tables.
        columns = context.model.newly_read_columns(saved)
        return [f"the column {header} of {table}" for table, header in columns.values()]
    return []


def _check_infeasibility(saved: Saved, context: Context, mdp: MDP) -> dict[str, Check]:
    """Check the saved Farkas certificate, and that the limits in the saved conflict cannot be met together."""
    rows = context.rows(mdp)
    checks = {"certificate": certify_infeasible(farkas_from(saved, mdp, rows), Oracle())}
    if checks["certificate"].passed:
        claimed = [
            {key: limit[key] for key in limit if key not in ("in_conflict", "nearest")}
            for limit in saved["constraints"]
        ]
        wrong = listed(differences(claimed, [limit.to_keys() for limit in context.limits], "constraints"))
        named = [row for row in rows if row.name in saved["conflict"]]
        proof = Optimiser(mdp, named, solver=SCIPY).solve()
        if not (isinstance(proof, FarkasCertificate) and certify_infeasible(proof, Oracle()).passed):
            wrong = "conflict"
        says = f"these do not follow from the model: {wrong}" if wrong else "the limits that it names do conflict"
        checks["figures"] = Check(not wrong, says)
    return checks


def _prove_exactly(rebuilt: Findings, saved: Saved) -> "Proof":
    rebuilt.context.require(Use.VERIFY_EXACTLY)
    if saved["method"] == Method.MILP or saved["status"] != Status.OPTIMAL:
        raise InputError("exact arithmetic proves the optimum of a linear program, and this result claims none.")
    proof = rebuilt.prove_exactly()
    if proof is None:
        raise OutOfTime("The time limit ran out during the exact proof. Allow more time.")
    return proof


def _describe_unproved(saved: Saved, rebuilt: Findings | None) -> list[str]:
    """Return sentences on the claims of the result that verification does not prove."""
    if saved.get("status") == Status.INFEASIBLE:
        sentence = "The nearest bounds that could be met are not worked out again."
        if (saved.get("proof") or {}).get("choice"):
            sentence += " For continuous choices the proof is for those that the search proposed."
        return [sentence]
    if rebuilt is None:
        return []

    sentences = [line for reduction in rebuilt.chain.reductions for line in reduction.not_proved(rebuilt, saved)]
    if saved["status"] != Status.OPTIMAL:
        sentences.append(
            "The solve was stopped. The policy's figures are as shown, but it may break a limit, or not be best."
        )
    elif saved["method"] == Method.MILP:
        sentences.append("The policy keeps the limits and costs what is shown. That it is the best is not proved here.")
    checksummed = [name for name in ("uncertainty", "exact") if saved.get(name)]
    checksummed += rebuilt.model.only_checksummed(saved)
    if checksummed:
        sentences.append(f"Only a checksum covers {listed(checksummed)}: it shows an edit, but does not stop a forger.")
    return sentences


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Result):
    """What `verify` returns. `not_proved` lists what it does not prove, and `exact` holds any exact fractions."""

    _name: str
    _checks: Mapping[str, Check]
    _rebuilt: _Rebuilt | None
    not_proved: Sequence[str]
    exact: Json | None
    _files: Sequence[Path]

    def __repr__(self) -> str:
        return f"<Verification of {self._name}: {'passed' if self.passed else 'FAILED'}>"

    @property
    def faults(self) -> list[str]:
        return [check.says for check in self._checks.values() if not check.passed]

    @property
    def passed(self) -> bool:
        return not self.faults

    @property
    def checks(self) -> dict[str, Json]:
        return as_dicts(self._checks)

    def _content(self) -> Json:
        return {
            "status": "verified" if self.passed else "failed",
            "passed": self.passed,
            "cost_rate": self._rebuilt.cost_rate if self._rebuilt and self.passed else None,
            "checks": self.checks,
            "faults": self.faults,
            "not_proved": self.not_proved,
            "exact": self.exact,
        }

    def _outline(self) -> Outline:
        lead = "NOT verified. Do not rely on this result: solve the model again."
        if self._rebuilt and self.passed:
            problem = self._rebuilt.context.problem
            lead = f"Verified for {problem.title}: {self._rebuilt.describe_cost()}."
        elif self.passed:
            lead = "Verified: no policy meets the limits."
        sections = [
            checks_section(self._checks),
            Section("Exactly", exact_lines(self.exact) if self.exact else ()),
            Section("Where the proof stops", self.not_proved if self.passed else ()),
            *(self._rebuilt.context.sections() if self._rebuilt else [versions_section()]),
        ]
        return Outline(f"Verification of {self._name}", [lead], sections)

    def _tables(self) -> list[Table]:
        rows = [
            {"check": name, "passed": bool(check.passed), "says": check.says} for name, check in self._checks.items()
        ]
        return [Table.of_rows("checks", rows)]

    def _inputs(self) -> list[Path]:
        return list(self._files)
