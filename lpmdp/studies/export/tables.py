"""An MDP as the two tables of the `table` kind.

The costs hold each pair's expected amounts. Where an amount varies by outcome, the transitions have a row for each
outcome, and a column with the amount's deviation from that expectation. An MDP with intervals or counts has a row for
each listed transition, even one whose plain probability is 0.
"""

import numpy as np

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Table
from lpmdp.base.words import quoted
from lpmdp.mdp.builders.table_columns import DEVIATION, is_read_as_measure
from lpmdp.mdp.intervals import DEFAULT_CONFIDENCE, UncertainRows
from lpmdp.mdp.kernel import check_size
from lpmdp.mdp.model import MDP
from lpmdp.mdp.outcome import Outcomes, varies
from lpmdp.tables.headers import column_name

# Two routes to one figure may differ by this share through rounding alone.
_ROUNDING = 1e-9


def mdp_tables(mdp: MDP) -> list[Table]:
    """Return the table of transitions, and then the table of costs."""
    check_size(3 * mdp.kernel.nonzeros)
    _check_measure_names(mdp)
    all_pairs = np.arange(mdp.pair_count)
    uncertain = mdp.uncertain if mdp.uncertain is not None and mdp.uncertain.fits_table else None
    outcomes = mdp.outcomes(all_pairs) if uncertain is None else _listed_outcomes(mdp, uncertain)
    cost_name = "cost" if mdp.sign > 0 else "reward"
    expected = {cost_name: mdp.sign * mdp.cost + 0.0}
    by_outcome = {cost_name: mdp.sign * outcomes.cost, **outcomes.measures}
    if mdp.continuous:
        expected["duration"] = _mean_duration(mdp, outcomes)
    if outcomes.duration is not None:
        by_outcome["duration"] = outcomes.duration
    expected |= mdp.measures
    deviations = {
        name + DEVIATION: amounts - expected[name][outcomes.origin]
        for name, amounts in by_outcome.items()
        if varies(outcomes.origin, amounts)
    }
    origin: Ints = outcomes.origin
    next_state = outcomes.next_state
    probability = outcomes.probability
    if not deviations and uncertain is None:
        # With nothing to tell them apart, outcomes that share a next state make one row.
        matrix = mdp.kernel.matrix().tocoo()
        origin = matrix.row
        next_state = matrix.col
        probability = matrix.data
    states = np.array(mdp.states.texts, dtype=object)
    state = states[mdp.state_of(all_pairs)]
    action = np.array(mdp.actions.texts, dtype=object)[mdp.action_of(all_pairs)]
    moves = {"state": state[origin], "action": action[origin], "next_state": states[next_state]}
    chances = {"probability": probability} if uncertain is None else _uncertain_columns(uncertain)
    tables = {
        "transitions": {**moves, **chances, **deviations},
        "costs": {"state": state, "action": action, **expected},
    }
    return [Table(name, {key: column.tolist() for key, column in columns.items()}) for name, columns in tables.items()]


def _listed_outcomes(mdp: MDP, rows: UncertainRows) -> Outcomes:
    costs = rows.outcome_costs(mdp)
    measures = rows.outcome_measures(mdp)
    return Outcomes(rows.pair_of_entry, rows.probability, rows.next_state, costs, measures, rows.duration)


def _uncertain_columns(rows: UncertainRows) -> dict[str, np.ndarray]:
    """Return the columns that state the probabilities.

    The intervals from counts depend on how many counts the whole model has. If rules have removed some, or pairs share
    them, the tables get the intervals themselves.
    """
    columns = {"probability": rows.probability} if rows.has_nominal else {}
    if rows.counts is not None and rows.is_as_stated:
        return columns | {"count": rows.counts.astype(np.int64)}
    low, high = rows.bounds()
    return columns | {"low": low, "high": high}


def uncertainty_note(mdp: MDP) -> str:
    """Return a comment for the model file, if the tables cannot hold the MDP's counts as they are."""
    rows = mdp.uncertain
    if rows is None or rows.counts is None or rows.is_as_stated:
        return ""
    if rows.fits_table:
        return f"# low and high come from the original model's counts, at a confidence of {DEFAULT_CONFIDENCE}.\n"
    return "# These tables lack the original model's counts, since a table cannot hold those of a random treatment.\n"


def is_averaged(mdp: MDP) -> bool:
    """Whether the tables of a continuous-time MDP have its discount in their figures, and so lose its long run."""
    if mdp.undiscounted is None:
        return False
    plain = mdp.undiscounted()
    duration = _mean_duration(mdp, mdp.outcomes(np.arange(mdp.pair_count)))
    figures = [(mdp.cost, plain.cost), (duration, plain.duration)]
    figures += [(amounts, plain.measures[name]) for name, amounts in mdp.measures.items()]
    return not all(np.allclose(written, true, rtol=_ROUNDING, atol=0) for written, true in figures)


def _mean_duration(mdp: MDP, outcomes: Outcomes) -> Floats:
    if outcomes.duration is None:
        return mdp.elapsed_time(np.arange(mdp.pair_count))
    return np.bincount(outcomes.origin, outcomes.probability * outcomes.duration)


def _check_measure_names(mdp: MDP) -> None:
    """Refuse a measure that would be read back as something else, or not at all."""
    seen: dict[str, str] = {}
    for name in mdp.measures:
        if not is_read_as_measure(name):
            raise InputError(f"the measure {quoted(name)} has the name of one of the table's own columns. Rename it.")
        other = seen.setdefault(column_name(name), name)
        if other != name:
            raise InputError(f"the measures {quoted(other)} and {quoted(name)} would be one column. Rename one.")
