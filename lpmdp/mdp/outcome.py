"""One random step of many runs at once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Floats, Ints


@dataclass(frozen=True)
class Sample:
    """`cost` is discounted to the start of the step. `counts` are plain amounts of `failures` and `downtime`."""

    state: Ints
    elapsed: Floats
    cost: Floats
    counts: Mapping[str, Floats]


Step = Callable[[Ints, np.random.Generator], Sample]
"""From the pair that each run takes, to what happens to it."""
