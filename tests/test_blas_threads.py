"""The limit on BLAS's threads is lifted when its last holder leaves, in whatever order they leave."""

import scipy.linalg  # noqa: F401  This loads the BLAS libraries.
from threadpoolctl import threadpool_info, threadpool_limits

from lpmdp.base.concurrency import one_blas_thread


def thread_counts():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_overlapping_holders_restore_the_users_setting():
    with threadpool_limits(2, user_api="blas"):
        before = thread_counts()
        first = one_blas_thread()
        second = one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert thread_counts() == [1] * len(before)
        second.__exit__(None, None, None)
        assert thread_counts() == before
