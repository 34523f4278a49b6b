from threadpoolctl import threadpool_info, threadpool_limits

from spillover.threads import one_blas_thread


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_every_blas_is_limited_and_the_callers_setting_restored():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        assert one_blas_thread(blas_threads)() == {1}
        assert blas_threads() == before
