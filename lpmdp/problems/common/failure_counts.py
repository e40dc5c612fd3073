"""The number of failures in one period: Poisson if failures are repaired, and otherwise 0 or 1."""

import numpy as np
from scipy import special

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.mdp.kernel import check_size

# A list of Poisson counts spans this many standard deviations each side of the mean, and this many further counts.
# By Bernstein's inequality, the probability of all other counts is then below 1e-17.
_POISSON_DEVIATIONS = 9
_POISSON_MARGIN = 27
# A count that is less likely than this, relative to the likeliest count above 0, changes no sum in floating point.
_NEGLIGIBLE_COUNT = 1e-19


def count_failures(
    is_repaired: Bools, expected: Floats, survival: Floats, random: np.random.Generator | None
) -> tuple[Ints, Floats, Floats]:
    """List the possible numbers of failures of some pairs or, with `random`, draw one for each.

    `expected` is the mean number where failures are repaired. `survival` is the probability that the unit is not lost.
    Return the position of the pair, the number and its probability.
    """
    repairs = np.where(is_repaired, expected, 0.0)
    if random is None:
        return _list_failures(is_repaired, repairs, survival)
    failures = random.poisson(repairs) + (random.random(len(repairs)) >= survival).astype(float)
    return np.arange(len(repairs)), failures, np.ones(len(repairs))


def _list_failures(is_repaired: np.ndarray, repairs: Floats, survival: Floats) -> tuple[Ints, Floats, Floats]:
    """Return the pair, the number of failures and the probability of each possible outcome.

    The number is Poisson with the mean `repairs` where the unit `is_repaired`, and otherwise it is 0 or 1.
    """
    reach = _POISSON_DEVIATIONS * np.sqrt(repairs) + _POISSON_MARGIN
    least = np.floor(np.maximum(repairs - reach, 0))
    most = np.where(is_repaired, np.ceil(repairs + reach), 1)
    sizes = (most - least + 1).astype(int)
    check_size(int(sizes.sum()))
    origin = np.repeat(np.arange(len(sizes)), sizes)
    starts = np.cumsum(sizes) - sizes
    failures = least[origin] + np.arange(len(origin)) - starts[origin]

    poisson = _poisson_probability(failures, repairs[origin])
    poisson /= np.bincount(origin, poisson)[origin]
    likeliest = _poisson_probability(np.maximum(np.floor(repairs), 1), repairs)
    poisson[poisson < _NEGLIGIBLE_COUNT * likeliest[origin]] = 0
    bernoulli = np.where(failures == 0, survival[origin], 1 - survival[origin])
    probability = np.where(is_repaired[origin], poisson, bernoulli)
    possible = probability > 0
    return origin[possible], failures[possible], probability[possible]


def _poisson_probability(count: Floats, mean: Floats) -> Floats:
    return np.exp(special.xlogy(count, mean) - mean - special.gammaln(count + 1))
