"""The proof and the checksums in a saved result, and how to read that proof back as arrays for the checks."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.outline import Json, to_json_data
from lpmdp.mdp.answer import EvaluatedPolicy, FarkasCertificate, Method, Optimum, Policy
from lpmdp.mdp.labels import label_text
from lpmdp.mdp.limits import Row
from lpmdp.mdp.model import MDP, Values
from lpmdp.problems.common.capabilities import Choice, ChoiceValues

Saved = Mapping[str, Any]
"""A result as its JSON holds it."""

# The seal covers three groups of members. These took a solver or a search to find. `verify` recomputes most too.
_UNPROVABLE = ("status", "method", "bound", "free_cost_rate", "uncertainty", "deterministic", "exact", "own_model")
# These describe the run, so they cannot be computed again.
_ABOUT_THE_RUN = ("checks", "warnings", "versions")
# These have a checksum only if the result has them.
_NOT_IN_EVERY_RESULT = ("solver", "gap", "against", "optimality", "algorithm", "omitted", "fitted")
VALUES_SEAL = "values"
"""The name of the checksum of the proof's values. Results from older releases lack it."""

# This many hexadecimal digits make it very unlikely that an accidental edit goes unnoticed.
_CHECKSUM_DIGITS = 12
# A long table is summed this many rows at a time, so that no copy of all of it is made.
_CHECKSUM_BATCH = 1000
# A state's saved probabilities must add up to 1 to within rounding error.
_PROBABILITY_TOLERANCE = 1e-12


def proof_of(optimum: Optimum, choice: Choice, further_decisions: Sequence[str]) -> Json:
    """Return an optimum's `proof`. Costs are minimised, and `occupation` has an entry for each policy row."""
    plan = optimum.plan
    return {
        "choice": choice.values,
        "slopes": choice.slopes,
        "further_decisions": further_decisions,
        "occupation": plan.occupation,
        "prices": optimum.multipliers,
        "policy_values": {"level": plan.values.level, "relative": plan.values.relative},
        "priced_values": {"level": optimum.lagrangian_values.level, "relative": optimum.lagrangian_values.relative},
    }


def refutation_of(farkas: FarkasCertificate, choice: ChoiceValues) -> Json:
    """Return the `proof` of an infeasible result."""
    return {"choice": choice, "prices": farkas.multipliers, "priced_values": asdict(farkas.lagrangian_values)}


def optimum_from(saved: Saved, mdp: MDP, rows: Sequence[Row]) -> Optimum:
    """Read a saved optimum. If its arrays do not fit this MDP, raise ValueError and name the part."""
    proof = saved["proof"]
    if "bound_policy" in proof:  # The result's own policy was mapped back from this one.
        table = proof["bound_policy"]
        policy = _validate_policy(Policy(read_array(table, "pairs", int), read_array(table, "probability", float)), mdp)
    else:
        policy = _policy_from(saved["policy"], mdp)
    dual = farkas_from(saved, mdp, rows)
    occupation = _read_vector("occupation", proof["occupation"], len(policy.pairs))
    plan = EvaluatedPolicy(mdp, policy, occupation, _read_values("policy_values", proof, mdp))
    return Optimum(plan, rows, dual.multipliers, dual.lagrangian_values, dual.method)


def farkas_from(saved: Saved, mdp: MDP, rows: Sequence[Row]) -> FarkasCertificate:
    """Read the saved multipliers and the Lagrangian's values, which optimal and infeasible results both have."""
    prices = _read_vector("prices", saved["proof"]["prices"], len(rows))
    values = _read_values("priced_values", saved["proof"], mdp)
    if not all(math.isfinite(row.active_bound(price)) for row, price in zip(rows, prices, strict=True)):
        raise ValueError("prices: one has the sign of a bound that its limit does not have")
    return FarkasCertificate(mdp, rows, prices, values, Method(saved["method"]))


def read_array(table: Saved, name: str, kind: type) -> np.ndarray:
    """Read a saved array whose entries are 0 or more. If `kind` is int, they must also be whole."""
    array: np.ndarray = np.array(table[name], dtype=kind)
    if not (np.array_equal(array, table[name]) and np.all(array >= 0)):
        raise ValueError(f"{name}: it holds a number that is negative, or should be whole")
    return array


def fitted_parameters(saved: Saved) -> Mapping[str, Json]:
    """Return the fitted parameters by key. Releases up to 0.2.0 kept them only beside their uncertainty."""
    uncertainty = saved.get("uncertainty")
    fits = saved.get("fitted") or (uncertainty.get("fitted") if isinstance(uncertainty, Mapping) else None)
    return fits if isinstance(fits, Mapping) else {}


def _read_vector(name: str, given: object, size: int) -> Floats:
    numbers = np.array(given, dtype=float)
    if numbers.shape != (size,) or not np.isfinite(numbers).all():
        raise ValueError(f"{name} should hold {size} numbers")
    return numbers


def _read_values(name: str, proof: Saved, mdp: MDP) -> Values:
    level = proof[name]["level"]
    size = mdp.state_count
    has_gain_by_state = isinstance(level, list) and mdp.average
    level = _read_vector(name, level, size) if has_gain_by_state else float(_read_vector(name, [level], 1)[0])
    return Values(level, _read_vector(name, proof[name]["relative"], size))


def _policy_from(rows: Sequence[Saved], mdp: MDP) -> Policy:
    """Find the pair of the MDP that each row of a saved policy names."""
    states = [label_text(row[name] for name in mdp.states.columns) for row in rows]
    actions = [label_text(row[name] for name in mdp.actions.columns) for row in rows]
    state = np.array([mdp.states.positions.get(text, -1) for text in states], dtype=int)
    action = np.array([mdp.actions.positions.get(text, -1) for text in actions], dtype=int)
    # Several rows of `mdp.actions` may have one text, so each is replaced by the position of that text.
    code = np.array([mdp.actions.positions[text] for text in mdp.actions.texts])
    all_pairs = np.arange(mdp.pair_count)
    keys = mdp.state_of(all_pairs) * len(code) + code[mdp.action_of(all_pairs)]
    order = np.argsort(keys, kind="stable")
    wanted = np.where(action < 0, -1, state * len(code) + action)
    pairs = order[np.searchsorted(keys[order], wanted).clip(max=mdp.pair_count - 1)]
    unknown = np.flatnonzero(keys[pairs] != wanted)
    if len(unknown):
        raise ValueError(f'policy: the model has no action "{actions[unknown[0]]}" in state "{states[unknown[0]]}"')
    policy = Policy(pairs, np.array([row["probability"] for row in rows], dtype=float))
    return _validate_policy(policy, mdp)


def _validate_policy(policy: Policy, mdp: MDP) -> Policy:
    totals = np.bincount(mdp.state_of(policy.pairs), policy.probability, mdp.state_count)
    is_in_order = np.all(np.diff(policy.pairs) > 0)
    is_distribution = np.all(policy.probability > 0) and np.all(np.abs(totals - 1) < _PROBABILITY_TOLERANCE)
    if not (is_in_order and is_distribution):
        raise ValueError("policy: its rows should be in order, with probabilities that add up to 1 in every state")
    return policy


def add_seal(saved: Json) -> Json:
    return {**saved, "seal": seal_of(saved)}


def _checksum(part: object) -> str:
    digest = hashlib.sha256()
    for text in _canonical_text(part):
        digest.update(text.encode())
    return digest.hexdigest()[:_CHECKSUM_DIGITS]


def _canonical_text(part: object) -> Iterator[str]:
    """Yield JSON with sorted keys and every number as a float, since another program may write 600.0 back as 600."""
    if isinstance(part, dict) and part and all(isinstance(name, str) for name in part):
        for position, name in enumerate(sorted(part)):
            yield f"{', ' if position else '{'}{json.dumps(name)}: "
            yield from _canonical_text(part[name])
        yield "}"
    elif isinstance(part, list) and len(part) > _CHECKSUM_BATCH:
        for first in range(0, len(part), _CHECKSUM_BATCH):
            yield ", " if first else "["
            yield "".join(_canonical_text(part[first : first + _CHECKSUM_BATCH]))[1:-1]
        yield "]"
    else:
        yield json.dumps(json.loads(json.dumps(part, default=to_json_data), parse_int=float), sort_keys=True)


def seal_of(saved: Saved) -> dict[str, str]:
    """Return a checksum of each part that the certificate does not cover. It shows an edit, but stops no forger."""
    parts = {name: saved.get(name) for name in (*_UNPROVABLE, *_ABOUT_THE_RUN)}
    parts |= {name: saved[name] for name in _NOT_IN_EVERY_RESULT if name in saved}
    parts["range"] = [limit["range"] for limit in saved["constraints"]]
    parts |= {name: saved["proof"][name] for name in ("choice", "slopes")}
    parts["decisions"] = {name: saved["decisions"].get(name) for name in saved["proof"]["further_decisions"]}
    seal = {name: _checksum(part) for name, part in parts.items()}
    # The certificate takes these as hints and corrects them, so some edits would leave its proof standing.
    hints = np.concatenate(
        [saved["proof"][name]["relative"] for name in ("policy_values", "priced_values")], dtype=float
    )
    return seal | {VALUES_SEAL: hashlib.sha256(hints.astype("<f8").tobytes()).hexdigest()[:_CHECKSUM_DIGITS]}
