"""Finding the equal rows of an array, such as the copies of a belief or of an alpha vector."""

import numpy as np

from lpmdp.base.arrays import Ints


def group_rows(rows: np.ndarray) -> tuple[Ints, Ints]:
    """Return the index of the first row of each group of identical rows, and the group of each row.

    The rows are compared as bytes, which is many times quicker than `np.unique` along an axis.
    """
    as_bytes = np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}").ravel()
    _, first_row, group = np.unique(as_bytes, return_index=True, return_inverse=True)
    return first_row, group
