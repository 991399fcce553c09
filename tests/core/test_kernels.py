import threading

import pytest
from threadpoolctl import threadpool_info

from nora.core.compute.kernels import ahead, one_blas_thread, thread_count, thread_map, use_threads


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_work_is_shared_between_threads_and_comes_back_in_order():
    meeting = threading.Barrier(3, timeout=30)

    def square(number):
        meeting.wait()
        return number**2, thread_count()

    with use_threads(3):
        assert thread_map(square, range(9)) == [(number**2, 1) for number in range(9)]
        assert thread_count() == 3


def test_an_error_on_another_thread_is_raised():
    meeting, caller = threading.Barrier(2, timeout=30), threading.get_ident()

    def fail_elsewhere(_):
        meeting.wait()
        if threading.get_ident() != caller:
            raise KeyError

    with use_threads(2), pytest.raises(KeyError):
        thread_map(fail_elsewhere, range(2))


def test_blas_gets_its_threads_back_when_the_last_user_leaves():
    with use_threads(2):
        before, first, second = blas_threads(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert blas_threads() <= {1}
        assert blas_threads() == before


def test_one_item_is_made_ahead_and_its_error_waits_its_turn():
    made = [threading.Event() for _ in range(3)]

    def items():
        for number, event in enumerate(made):
            event.set()
            if number == 2:
                raise KeyError
            yield thread_count()

    with use_threads(2):
        taken = ahead(items())
        assert next(taken) == 2
        assert made[1].wait(30)
        assert not made[2].is_set()
        assert next(taken) == 1
        with pytest.raises(KeyError):
            next(taken)
