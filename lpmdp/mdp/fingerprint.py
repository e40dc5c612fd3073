"""Fingerprints of an MDP, which show whether another MDP is the same model.

Writing an MDP as tables and reading it back changes the last digit of some figures, so a checksum of their bytes would
not survive. Each array is summarised by a weighted sum instead, and two sums are compared to within rounding error.
Like the seal of a result, a fingerprint shows an edit, but does not stop a forger.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.outline import Json
from lpmdp.mdp.model import MDP
from lpmdp.mdp.rules import Rule, apply_rules

# Rounding moves a weighted sum by much less than this share of the sum of its absolute terms.
_ROUNDING = 1e-12
# A figure under this share of the largest is no guide to the array's scale, since it may be rounding error itself.
_LEAST_SCALE = 1e-12
# The weights come from a fixed stream of random bits, which NumPy keeps the same in all its versions.
_SEED = 1


def fingerprints(mdp: MDP, rules: Sequence[Rule]) -> Json:
    """Return the fingerprint of the MDP as it was `built`, and that of what is left of it under any `rules`."""
    found = {"built": fingerprint(mdp)}
    if rules:
        found["ruled"] = fingerprint(apply_rules(mdp, rules))
    return found


def fingerprint(mdp: MDP) -> Json:
    """Summarise everything on which the optimum depends, as JSON data."""
    found = {
        "pairs": mdp.pair_count,
        "labels": _checksum_of_labels(mdp),
        "objective": mdp.objective.model_dump(mode="json", exclude_none=True, exclude={"start", "terminal_value"}),
        "sums": {name: _summarise(figures) for name, figures in _arrays(mdp).items()},
        "measures": {name: _summarise(amounts) for name, amounts in mdp.measures.items()},
    }
    if intervals := _interval_arrays(mdp):
        found["intervals"] = {name: _summarise(figures) for name, figures in intervals.items()}
    return found


def changed_parts(saved: Mapping[str, Any], mdp: MDP) -> list[str]:
    """Name the parts of the MDP that differ from those of the MDP whose fingerprint was `saved`."""
    own = fingerprint(mdp)
    if own["labels"] != saved["labels"]:
        return ["the states and actions"]
    parts = [] if own["objective"] == saved["objective"] else ["the objective"]
    parts += [f"the {name}" for name, figures in _arrays(mdp).items() if not _agrees(saved["sums"][name], figures)]
    for name in {**saved["measures"], **mdp.measures}:
        is_in_both = name in saved["measures"] and name in mdp.measures
        if not (is_in_both and _agrees(saved["measures"][name], mdp.measures[name])):
            parts.append(f"the measure {name}")
    # A result that needs the intervals cannot be checked at all on a model that lacks them.
    if "intervals" in saved and not all(
        _agrees(saved["intervals"][name], figures) for name, figures in _interval_arrays(mdp).items()
    ):
        parts.append("the intervals or counts")
    return parts


def exact_digest(mdp: MDP) -> str:
    """Return a checksum that changes with any bit of the MDP's figures."""
    digest = hashlib.sha256(json.dumps([_checksum_of_labels(mdp), list(mdp.measures), mdp.sign]).encode())
    for figures in (*_arrays(mdp).values(), *mdp.measures.values(), *_interval_arrays(mdp).values()):
        digest.update(np.asarray(figures, dtype=float).tobytes())
    return digest.hexdigest()


def _arrays(mdp: MDP) -> dict[str, Floats]:
    """Each row of probabilities is reduced to one number, which is the expected weight of the next state."""
    return {
        "costs": mdp.cost,
        "probabilities": mdp.kernel.expect(_weights(mdp.state_count)),
        "discounts or durations": mdp.sojourn_time,
        "start": mdp.start,
    }


def _interval_arrays(mdp: MDP) -> dict[str, Floats]:
    """Reduce each pair's intervals, and the costs and durations that they move, to one number each."""
    rows = mdp.uncertain
    if rows is None or not rows.fits_table:
        return {}
    low, high = rows.bounds()
    weights = _weights(mdp.state_count)[rows.next_state]
    return {
        "low": rows.expectation(low, weights),
        "high": rows.expectation(high, weights),
        "costs": rows.expectation(high, weights * rows.outcome_costs(mdp)),
        "discounts": rows.expectation(high, weights * rows.outcome_stops(mdp)),
    }


def _checksum_of_labels(mdp: MDP) -> str:
    """Cover each state's label, and the labels of its actions in their order."""
    action = mdp.action_of(np.arange(mdp.pair_count))
    names = sorted({str(mdp.actions.texts[code]) for code in np.unique(action).tolist()})
    rank = {name: position for position, name in enumerate(names)}
    ranks = np.array([rank.get(str(text), -1) for text in mdp.actions.texts])
    digest = hashlib.sha256(json.dumps([list(map(str, mdp.states.texts)), names, mdp.sign > 0]).encode())
    for numbers in (mdp.first_pair, ranks[action]):
        digest.update(numbers.astype("<i8").tobytes())
    return digest.hexdigest()


def _weights(count: int) -> Floats:
    """Return weights from 1 to 2 that follow no pattern, so that two edits are very unlikely to cancel."""
    return 1 + np.random.PCG64(_SEED).random_raw(count) / 2.0**64


def _terms(figures: Floats, scale: float) -> Floats:
    """The inverse hyperbolic sine grows like a logarithm, so one huge penalty cannot hide an edit of other figures."""
    return _weights(len(figures)) * np.arcsinh(figures / scale)


def _summarise(figures: Floats) -> Json:
    sizes = np.abs(figures)
    significant = sizes[sizes > _LEAST_SCALE * sizes.max()]
    scale = float(np.quantile(significant, 0.5, method="lower")) if len(significant) else 1.0
    return {"scale": scale, "sum": float(_terms(figures, scale).sum())}


def _agrees(saved: Mapping[str, float], figures: Floats) -> bool:
    terms = _terms(figures, saved["scale"])
    return bool(abs(terms.sum() - saved["sum"]) <= _ROUNDING * max(np.abs(terms).sum(), 1.0))
