"""Sequential quadratic programming with exact Hessians (Nocedal and Wright, 2006, chapter 18).

The problem is to minimise f(x) subject to g(x) ≤ 0 and bounds on x. Each step minimises a quadratic model of the
Lagrangian within the linearised limits. A line search on the penalty function f + μ·Σ max(g, 0) accepts the step.

A quasi-Newton method such as SLSQP needs several steps for each coordinate to learn the curvature. This method needs
about ten in all. SLSQP remains the fallback, and also finishes the final descent, for which it gives the multipliers.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from lpmdp.base import clock
from lpmdp.base.arrays import Floats

# A descent ends after this many steps. Only one that creeps towards a bound needs more.
_MAX_STEPS = 100
# A descent is hopeless if a step closes less than this share of its distance to the best value known.
_HOPELESS_GAIN = 1e-4
# It is given this many steps first, so that it can leave a saddle point.
_MIN_STEPS = 15
# It must also keep its limits to within this, so that its last step ends inside them.
_FEASIBLE = 1e-8
# A step is accepted if it gains this share of what its slope predicts (Armijo's condition).
_SUFFICIENT_GAIN = 1e-4
# The line search gives up after halving the step this many times.
_MAX_HALVINGS = 12
# The penalty is exact only if it exceeds every multiplier, so it is this multiple of the largest.
_PENALTY_FACTOR = 1.5
# Once the Hessian is scaled to a unit diagonal, no eigenvalue may be smaller than this.
_MIN_CURVATURE = 1e-8
# Curvature of this size is added across each active limit of the scaled Hessian, which leaves Newton's step as it is.
_CURVATURE_ACROSS_LIMITS = 10.0
# A step aims to lower a broken limit's excess by at most this share of what the best step for that limit alone could.
_SHARE_OF_REACH = 0.5
# If no step meets its aims for all the limits, the next of these shares of the aims is tried.
_SHARES_OF_AIM = (1.0, 0.3, 0.05, 0.002)
# A point is far outside a limit if it breaks it by more than this. Both f and g are scaled to a size of about 1.
_FAR_OUTSIDE = 0.05
# A descent that is still far outside after this many steps is near a local minimum of the excess.
_MAX_STEPS_FAR_OUTSIDE = 25
# A descent has failed if it ends with a limit broken by more than this.
_MAX_FINAL_EXCESS = 1e-4
# The least-distance problem has no solution if the residual of its dual is below this.
_NO_RESIDUAL = 1e-9


@dataclass(frozen=True)
class Expansion:
    """The values of f and of each g at a point, in that order, with the means to differentiate them."""

    values: Floats
    derivatives: Callable[[Floats], tuple[Floats, Floats]]
    """Given a weight for each function, return all their gradients, and the Hessian of their weighted sum."""


def newton_descent(
    expand: Callable[[Floats], Expansion],
    start: Floats,
    bounds: tuple[Floats, Floats],
    radius: Floats,
    tolerance: float,
    incumbent: float = np.inf,
) -> Floats | None:
    """Descend until a step would gain less than `tolerance`. No step moves a coordinate by more than its `radius`.

    A descent also ends if it creeps too slowly to reach the `incumbent`, the least f that is known already.
    Return None if the descent ends outside the limits.
    """
    lower, upper = bounds
    point = start
    here = expand(point)
    multipliers = np.zeros(len(here.values) - 1)
    penalty = 0.0
    for steps in range(_MAX_STEPS):
        # Far outside a limit the multipliers are poor estimates, and would grow with the curvature that they add.
        is_far_outside = here.values[1:].max() > _FAR_OUTSIDE
        if is_far_outside and steps >= _MAX_STEPS_FAR_OUTSIDE:
            break
        weights = np.minimum(multipliers, 1.0) if is_far_outside else multipliers
        gradients, hessian = here.derivatives(np.append(1.0, weights))
        if clock.out_of_time() or not all(np.isfinite(part).all() for part in (here.values, gradients, hessian)):
            break
        box = (np.maximum(lower - point, -radius), np.minimum(upper - point, radius))
        model = _QuadraticModel(gradients, hessian, multipliers > 0, box)
        solution = model.solve(here.values[1:])
        if solution is None:
            break
        step, multipliers = solution

        # The penalty may fall again, but only gradually (Powell, 1978).
        needed = _PENALTY_FACTOR * float(multipliers.max())
        penalty = max(needed, (penalty + needed) / 2)
        predicted = _merit(here.values, penalty) - _merit(here.values + gradients @ step, penalty)
        is_hopeless = steps >= _MIN_STEPS and predicted < _HOPELESS_GAIN * (here.values[0] - incumbent)
        if predicted <= tolerance or (is_hopeless and here.values[1:].max() <= _FEASIBLE):
            point = np.clip(point + step, lower, upper)
            break

        for halvings in range(_MAX_HALVINGS):
            share = 0.5**halvings
            target = _merit(here.values, penalty) - _SUFFICIENT_GAIN * share * predicted
            trial = np.clip(point + share * step, lower, upper)
            there = expand(trial)
            if penalty and np.isfinite(there.values).all() and _merit(there.values, penalty) > target:
                # A curved limit can spoil a good step. A second-order correction returns to the limit.
                curvature = (there.values - here.values - share * gradients @ step)[1:]
                trial = np.clip(trial + model.correction(curvature, multipliers > 0), lower, upper)
                there = expand(trial)
            if _merit(there.values, penalty) <= target:
                break
        else:
            break
        point = trial
        here = there
    return point if here.values[1:].max() <= _MAX_FINAL_EXCESS else None


def _merit(values: Floats, penalty: float) -> float:
    return float(values[0] + penalty * np.maximum(values[1:], 0).sum())


class _QuadraticModel:
    """The quadratic program of one step, as a least-distance problem (Lawson and Hanson, 1974, chapter 23).

    The columns of `_basis` are conjugate directions of the Hessian, in whose coordinates it is the identity.
    """

    def __init__(self, gradients: Floats, hessian: Floats, active: np.ndarray, box: tuple[Floats, Floats]) -> None:
        self._lowest, self._highest = box
        self._basis = _conjugate_directions(hessian, gradients[1:][active])
        self._free_step = -gradients[0] @ self._basis
        self._limits = gradients[1:] @ self._basis
        self._reach = -np.minimum(gradients[1:] * self._lowest, gradients[1:] * self._highest).sum(axis=1)

    def solve(self, excess: Floats) -> tuple[Floats, Floats] | None:
        """Return the step and the limits' multipliers, or None if no step can reduce the limits' `excess`."""
        from scipy.optimize import nnls

        normals = np.vstack([self._limits, self._basis, -self._basis])
        lengths = np.linalg.norm(normals, axis=1)
        lengths[lengths == 0] = 1
        unit = np.append(np.zeros(len(self._free_step)), 1.0)
        aim = np.minimum(excess, _SHARE_OF_REACH * self._reach)
        for share in _SHARES_OF_AIM:
            room = np.concatenate([-np.minimum(excess, share * aim), self._highest, -self._lowest])
            violations = normals @ self._free_step - room
            if violations.max() <= 0:
                return self._basis @ self._free_step, np.zeros(len(excess))
            # Scaling makes the worst violation 1, so that the residual does not depend on the size of the step.
            size = float((violations / lengths).max())
            dual = np.vstack([-normals.T, violations / size]) / lengths
            try:
                weights = nnls(dual, unit)[0]
            except RuntimeError:
                return None
            residual = 1 - dual[-1] @ weights
            if residual > _NO_RESIDUAL:
                multipliers = size * weights / (residual * lengths)
                return self._basis @ (self._free_step - multipliers @ normals), multipliers[: len(excess)]
        return None

    def correction(self, excess: Floats, active: np.ndarray) -> Floats:
        """Return the shortest step that removes this `excess` from the active limits."""
        return -self._basis @ np.linalg.lstsq(self._limits[active], excess[active])[0]


def _conjugate_directions(hessian: Floats, active_gradients: Floats) -> Floats:
    """Return B such that BᵀHB is the identity, where H is the Hessian with any negative curvature reversed."""
    diagonal = np.abs(np.diag(hessian))
    scale = 1 / np.sqrt(np.maximum(diagonal, np.finfo(float).eps * (diagonal.max() or 1.0)))
    scaled = hessian * scale * scale[:, None]
    for normal in active_gradients * scale:
        scaled += _CURVATURE_ACROSS_LIMITS * np.outer(normal, normal) / (normal @ normal or 1.0)
    identity = np.eye(len(scale))
    try:
        factor = linalg.cholesky(scaled + _MIN_CURVATURE * identity, check_finite=False)
        return scale[:, None] * linalg.solve_triangular(factor, identity, check_finite=False)
    except linalg.LinAlgError:
        curvatures, directions = np.linalg.eigh(scaled)
        return scale[:, None] * directions / np.sqrt(np.maximum(np.abs(curvatures), _MIN_CURVATURE))
