"""Recognising that a POMDP is a system of parts that wear independently and are read independently.

In such a system a level is a tuple of the parts' levels, and each action's transition and reading matrices are
Kronecker products of the parts' own. Only the cost couples the parts. The POMDP arrives as flat matrices, with its
levels, actions and readings in any order, so the tuples must be recovered.

The partition of the levels by the level of one part is *lumpable* under every action (Kemeny and Snell, 1960): the
probability of moving into a block depends only on the present block. The search guesses partitions, refines each until
it is lumpable, and keeps a set of them that serve as coordinates. It is a heuristic, and can miss a structure. It
cannot invent one, since `product_check.measure_model_error` multiplies the parts out and compares them with the POMDP.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints
from lpmdp.mdp.pomdp import POMDP

# Two probabilities count as equal if they differ by less than this, which allows for a file's rounded decimals.
_TOLERANCE = 1e-5
# At most this many guesses are taken from the readings. Those of the actions with the fewest readings come first.
_MAX_GUESSES = 1000


@dataclass(frozen=True, eq=False)
class Part:
    """The wear and the readings of one part. A *job* is what an action of the system does to this part."""

    moves: Floats
    """The undiscounted transition probabilities, by job, level and next level."""
    reading: Floats
    """The probability of each reading, by job, next level and reading."""


@dataclass(frozen=True, eq=False)
class System:
    """A POMDP's parts, and how its levels, actions and readings are made up of theirs."""

    parts: list[Part]
    levels: Ints
    """The level of each part, by part and level of the POMDP."""
    jobs: Ints
    """The job of each part, by part and action."""
    readings: Ints
    """The reading of each part, by part, action and reading of the POMDP."""


def may_be_system(pomdp: POMDP) -> bool:
    """Test that time is discrete, that there is one start and one group of levels, and that no action is barred."""
    return bool(not pomdp.continuous and len(pomdp.starts) == 1 and np.ptp(pomdp.group) == 0 and pomdp.allowed.all())


def find_system(pomdp: POMDP) -> System | None:
    """Return the likeliest split of a POMDP into two or more parts, or None. The split has yet to be checked."""
    coordinates = _find_coordinates(pomdp)
    if coordinates is None:
        return None
    parts, jobs, readings = zip(*(_extract_part(pomdp, level) for level in coordinates), strict=True)
    return System(list(parts), np.array(coordinates), np.array(jobs), np.array(readings))


def _find_coordinates(pomdp: POMDP) -> list[Ints] | None:
    """Return lumpable partitions of the levels, such that each choice of one block from each is exactly one level."""
    level_count = len(pomdp.levels)
    random = np.random.default_rng(0)
    # A partition that is lumpable under a random mixture of the actions is almost surely lumpable under each.
    mixture = np.tensordot(random.dirichlet(np.ones(len(pomdp.moves))), pomdp.moves, 1)

    guesses = itertools.chain(itertools.islice(_guess_from_readings(pomdp), _MAX_GUESSES), _guess_digits(level_count))
    partitions = []
    for guess in {guess.tobytes(): guess for guess in guesses}.values():
        clock.stop_if_out_of_time("looking for independent parts")
        partition = _refine_until_lumpable(guess, mixture, random)
        if partition is not None:
            partitions.append(partition)

    coordinates = []
    combined = np.zeros(level_count, dtype=int)
    for partition in sorted(partitions, key=np.max):
        finer = combined * (partition.max() + 1) + partition
        block_sizes = np.bincount(finer, minlength=(combined.max() + 1) * (partition.max() + 1))
        if block_sizes.min() == block_sizes.max():
            coordinates.append(partition)
            combined = finer
    return coordinates if len(coordinates) > 1 and combined.max() + 1 == level_count else None


def _guess_from_readings(pomdp: POMDP) -> Iterator[Ints]:
    """Yield partitions by the likelihood of a reading, and by its odds against the most widely possible reading.

    The likelihood depends on one part alone if only that part is read. The odds do if the two readings differ only in
    what they say of that part.
    """
    reading_counts = pomdp.reading.any(axis=1).sum(axis=1)
    for action in np.argsort(reading_counts, kind="stable"):
        likelihoods = pomdp.reading[action].T
        reference = likelihoods[np.count_nonzero(likelihoods, axis=1).argmax()]
        for likelihood in likelihoods[likelihoods.any(axis=1)]:
            yield _partition_by_value(likelihood)
            if reference.all():
                yield _partition_by_value(likelihood / (likelihood + reference))


def _guess_digits(level_count: int) -> Iterator[Ints]:
    """Yield each digit that a level's index can have in a mixed radix, for parts that are listed in nested order."""
    divisors = [number for number in range(1, level_count + 1) if level_count % number == 0]
    for stride, span in itertools.combinations(divisors, 2):
        if span % stride == 0:
            yield np.arange(level_count) % span // stride


def _partition_by_value(values: Floats) -> Ints:
    """Number the clusters of nearly equal values, in increasing order."""
    order = np.argsort(values)
    block = np.zeros(len(values), dtype=int)
    block[order[1:]] = np.cumsum(np.diff(values[order]) > _TOLERANCE)
    return block


def _refine_until_lumpable(partition: Ints, moves: Floats, random: np.random.Generator) -> Ints | None:
    """Split blocks whose levels move differently. Return None if the blocks become too many to be a part's levels."""
    while 1 < (block_count := partition.max() + 1) <= len(partition) // 2:
        expected_mark = moves @ random.random(block_count)[partition]
        _, finer = np.unique(partition * len(partition) + _partition_by_value(expected_mark), return_inverse=True)
        if finer.max() + 1 == block_count:
            return partition
        partition = finer
    return None


def _extract_part(pomdp: POMDP, level: Ints) -> tuple[Part, Ints, Ints]:
    """Average the other parts away. Return the part, its job by action, and its reading by action and reading."""
    membership = np.eye(level.max() + 1)[level]
    average = membership.T / membership.sum(axis=0)[:, None]
    moves = average @ pomdp.moves @ membership / pomdp.objective.factor
    likelihoods = average @ pomdp.reading

    # Two readings say the same of this part if their likelihoods are proportional.
    readings = np.zeros((len(moves), len(pomdp.readings)), dtype=int)
    for action, likelihood in enumerate(likelihoods):
        is_possible = likelihood.any(axis=0)
        shapes = (likelihood[:, is_possible] / likelihood[:, is_possible].sum(axis=0)).T
        shape_class, leaders = _cluster_rows(shapes)
        # Sorting the classes makes their numbers independent of the order of the POMDP's readings.
        order = np.argsort(shapes[leaders] @ np.random.default_rng(0).random(len(average)))
        readings[action, is_possible] = np.argsort(order)[shape_class]
    reading = np.array(
        [likelihood @ np.eye(readings.max() + 1)[own] for likelihood, own in zip(likelihoods, readings, strict=True)]
    )

    jobs, leaders = _cluster_rows(np.concatenate([moves, reading], axis=2).reshape(len(moves), -1))
    return Part(moves[leaders], reading[leaders]), jobs, readings


def _cluster_rows(rows: Floats) -> tuple[Ints, list[int]]:
    """Group nearly equal rows. Return each row's class, and the first row of each class."""
    row_class = np.full(len(rows), -1)
    leaders: list[int] = []
    while len(unassigned := np.flatnonzero(row_class < 0)):
        clock.stop_if_out_of_time("looking for independent parts")
        is_near = np.abs(rows[unassigned] - rows[unassigned[0]]).max(axis=1) <= _TOLERANCE
        row_class[unassigned[is_near]] = len(leaders)
        leaders.append(int(unassigned[0]))
    return row_class, leaders
