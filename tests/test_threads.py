"""Settings of the whole process are as they were after threads have overlapped in changing them."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import OpenBLASController, threadpool_info, threadpool_limits

from cmore._util.threads import one_thread
from cmore._util.warning_filters import ignore_warnings


def overlap(block, probe):
    """`probe()` in a second thread, still in its `block` after the first has left its own."""
    second_is_in, first_is_out = threading.Event(), threading.Event()

    def second():
        with block():
            second_is_in.set()
            assert first_is_out.wait(30)
            return probe()

    with ThreadPoolExecutor(1) as pool:
        with block():
            found = pool.submit(second)
            assert second_is_in.wait(30)
        first_is_out.set()
        return found.result()


def blas_threads():
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return {pool["num_threads"] for pool in pools if pool.get("threading_layer") != "disabled"}


def test_blas_has_one_thread_until_the_last_user_leaves():
    with threadpool_limits(2, "blas"):
        OpenBLASController.clear_controlling_thread()  # as if the process had started with 2
        assert overlap(one_thread, blas_threads) == {1}
        assert blas_threads() == {2}


def test_ignoring_warnings_leaves_the_filters_as_they_were(recwarn):
    before = list(warnings.filters)
    overlap(ignore_warnings, lambda: warnings.warn("ignored", stacklevel=1))
    assert warnings.filters == before
    assert not recwarn.list


def test_only_matching_warnings_of_the_same_thread_are_ignored(recwarn):
    with ignore_warnings("odd (size|tag)"), ThreadPoolExecutor(1) as pool:
        warnings.warn("odd size here", stacklevel=1)
        warnings.warn("something else", stacklevel=1)
        pool.submit(warnings.warn, "odd size there").result()
    assert [str(each.message) for each in recwarn] == ["something else", "odd size there"]
