"""BLAS has one thread while every core has work of its own, and gets its others back."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jaxqr.runner.blas import one_blas_thread
from jaxqr.runner.threads import in_threads


def threads(_=None):
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_the_limit_holds_until_the_last_holder_leaves():
    np.linalg.inv(np.eye(2))
    with threadpool_limits(2, "blas"):
        before = threads()
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before
        assert in_threads(threads, range(2)) == [{1}, {1}]
        with pytest.raises(ZeroDivisionError):
            in_threads(lambda each: 1 / each, [0])
        assert threads() == before
