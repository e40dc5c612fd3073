"""A robust solve beside the nominal solve of the same made-up model, at 100,000 states."""

import itertools
from functools import partial

import numpy as np

import lpmdp
from benchmarks import solvers
from benchmarks.families import FACTORS, FAMILIES, Arrays
from benchmarks.measuring import Work, header, measure, row

_STATES = 100_000
# This is enough for the compiled loops to be used, so that they are loaded before anything is timed.
_WARM_UP_STATES = 9000
# Each given interval reaches this share of its probability to either side.
_RELATIVE_WIDTH = 0.2
# Counts are drawn from this many observations of each state-action pair.
_OBSERVATIONS = 200
# A first run also pays for touching fresh memory, so both solves are repeated however long they take.
_LEAST_RUNS = 3
# The model with a horizon has this many periods, and as many states in all as the others.
_PERIODS = 20


def _intervals(arrays: Arrays) -> dict[str, object]:
    high = arrays.matrix * (1 + _RELATIVE_WIDTH)
    high.data = np.minimum(high.data, 1)
    return {"transitions": arrays.matrix, "low": arrays.matrix * (1 - _RELATIVE_WIDTH), "high": high}


def _counts(arrays: Arrays) -> dict[str, object]:
    counts = arrays.matrix.copy()
    counts.data = np.random.default_rng(0).poisson(_OBSERVATIONS * counts.data).astype(float)
    return {"counts": counts}


def _solve(arrays: Arrays, uncertainty: dict[str, object], factor: float, robust: bool) -> Work:
    """The time runs from the built MDP to a certified and cross-checked solution."""
    mdp = lpmdp.MDP.from_pairs(arrays.state, arrays.cost, discount_factor=factor, **uncertainty)
    # A model remembers its last intervals, so the confidence alternates, and every repeat pays for making them.
    confidences = itertools.cycle((0.9, 0.901) if robust and "counts" in uncertainty else (None,))

    def work() -> object:
        result = lpmdp.solve(mdp, robust=robust, confidence=next(confidences))
        if result.status != "optimal":
            raise RuntimeError(result.warnings)
        return result.present_value

    return work


def _compare(arrays: Arrays, keys: dict[str, object], factor: float) -> tuple[float, float, float]:
    """Return the seconds of the nominal solve and of the robust one, and their ratio."""
    nominal = measure(partial(_solve, arrays, keys, factor, False), least_runs=_LEAST_RUNS).seconds
    robust = measure(partial(_solve, arrays, keys, factor, True), least_runs=_LEAST_RUNS).seconds
    return nominal, robust, robust / nominal


def robust_solves() -> None:
    solvers.warm_up()
    small = FAMILIES["wear"](_WARM_UP_STATES)
    for uncertainty in (_intervals(small), _counts(small)):
        _solve(small, uncertainty, FACTORS[0], True)()
    header("Robust solves", ["Family", "Uncertainty", "β", "Nominal", "Robust", "Ratio"])
    for family in ("wear", "random"):
        arrays = FAMILIES[family](_STATES)
        for name, uncertainty in (("intervals", _intervals(arrays)), ("counts", _counts(arrays))):
            for factor in FACTORS:
                row(family, name, factor, *_compare(arrays, uncertainty, factor))
    arrays = FAMILIES["wear"](_STATES // _PERIODS)
    over_horizon = _intervals(arrays) | {"horizon": _PERIODS}
    row(f"wear, over {_PERIODS} periods", "intervals", FACTORS[0], *_compare(arrays, over_horizon, FACTORS[0]))
