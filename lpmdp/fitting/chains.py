"""The chances of a continuous-time Markov chain over many gaps at once."""

import numpy as np
from scipy import special

from lpmdp.base.arrays import Bools, Floats

_MEAN_STEPS = 10


def generator_of(moves: Bools, rates: Floats) -> Floats:
    generator = np.zeros(moves.shape)
    generator[moves] = rates
    return generator - np.diag(generator.sum(axis=1))


def chances_over(generator: Floats, gaps: Floats, exact_level: int | None) -> Floats:
    """P(gap), flattened, by uniformisation and squaring: no term is negative, so tiny chances keep their digits."""
    size, fastest = len(generator), float(-generator.diagonal().min())
    step = np.eye(size) + generator / fastest
    powers = [np.eye(size)]
    for _ in range(size + 6 * _MEAN_STEPS):
        powers.append(powers[-1] @ step)
    halvings = np.ceil(np.log2(np.maximum(fastest * gaps / _MEAN_STEPS, 1)))
    count, mean = np.arange(len(powers)), (fastest * gaps / 2**halvings)[:, None]
    chances = np.tensordot(np.exp(count * np.log(mean) - mean - special.gammaln(count + 1)), powers, 1)
    for done in range(int(halvings.max())):
        chances[halvings > done] = np.linalg.matrix_power(chances[halvings > done], 2)
    if exact_level is not None:
        others = np.arange(size) != exact_level
        chances[:, others, exact_level] = (chances @ (generator[:, exact_level] * others))[:, others]
    return np.maximum(chances.reshape(len(gaps), -1), 1e-300)
