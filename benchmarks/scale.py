"""The largest models, each in a fresh process."""

import os
from functools import partial

import numpy as np

import lpmdp
from benchmarks import families, solvers
from benchmarks.measuring import Work, header, measure, row

_FACTOR = 0.99


def _wear(levels: int, cross_check: bool) -> Work:
    arrays = families.wear(levels)
    os.environ["LPMDP_MAX_SIZE"] = "1e9"
    return solvers.ours(arrays, _FACTOR, solvers.binding_bounds(arrays, _FACTOR, 1), cross_check)


def _parts(count: int) -> Work:
    lpmdp.solve(families.parts(5, _FACTOR), cross_check=False)
    return lambda: lpmdp.solve(families.parts(count, _FACTOR), cross_check=False).present_value


def _explicit_parts(count: int, largest: float) -> Work:
    solvers.warm_up(with_peers=True)
    return solvers.quantecon(families.components(count), _FACTOR, largest, "modified_policy_iteration")


def scale() -> None:
    header(f"Scale (β = {_FACTOR})", ["Model", "Seconds", "Peak MiB"])
    cases = {
        "wear, 100,000 states, one limit": partial(_wear, 100_000, False),
        "wear, 100,000 states, one limit, cross-checked": partial(_wear, 100_000, True),
        "wear, 1,000,000 states, one limit": partial(_wear, 1_000_000, False),
        "wear, 10,000,000 states, one limit": partial(_wear, 10_000_000, False),
        "6 parts of 6 levels, from their keys": partial(_parts, 6),
        "the same by QuantEcon MPI, on the explicit matrix": partial(
            _explicit_parts, 6, float(np.abs(lpmdp.solve(families.parts(6, _FACTOR), cross_check=False).values).max())
        ),
    }
    answers = []
    for name, prepare in cases.items():
        measured = measure(prepare, fresh=True)
        answers.append(measured.answer)
        row(name, measured, f"{measured.peak:.0f}")
    np.testing.assert_allclose(answers[-2], answers[-1], rtol=1e-8)
