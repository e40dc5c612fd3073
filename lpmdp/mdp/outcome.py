"""One random step of many runs at once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from lpmdp.base.arrays import Floats, Ints


@dataclass(frozen=True)
class Sample:
    """`cost` is discounted to the start of the step. `counts` are plain amounts of `failures` and `downtime`."""

    state: Ints
    elapsed: Floats
    cost: Floats
    counts: Mapping[str, Floats]
    memory: Floats | None = None
    """What a `Remembering` step knows of each run beyond its state."""


Step = Callable[[Ints, np.random.Generator], Sample]
"""From the pair that each run takes, to what happens to it."""


@runtime_checkable
class Remembering(Protocol):
    def resumed(self, pairs: Ints, random: np.random.Generator, memory: Floats | None) -> Sample: ...
