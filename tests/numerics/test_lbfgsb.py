import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize  # noqa: F401  (loads SciPy's own BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

from ocp.numerics.lbfgsb import lbfgsb


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no threads to set")
        yield


def descend(visit):
    """Towards (3, 0.5), within the unit square."""

    def evaluate(x):
        visit(x.copy())
        return np.sum((x - [3, 0.5]) ** 2), 2 * (x - [3, 0.5])

    lbfgsb(evaluate, np.zeros(2), np.zeros(2), np.ones(2))


def test_it_reaches_the_nearest_point_within_the_bounds():
    points = []
    descend(points.append)
    assert points[-1] == pytest.approx([1, 0.5])


def test_blas_has_one_thread_only_during_the_descent(two_threads):
    seen = set()
    descend(lambda _: seen.update(blas_threads()))
    assert (seen, blas_threads()) == ({1}, {2})


def test_an_error_restores_the_threads(two_threads):
    with pytest.raises(ZeroDivisionError):
        descend(lambda _: 1 / 0)
    assert blas_threads() == {2}


def test_descents_that_overlap_restore_the_threads(two_threads):
    first_began, second_began = threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(descend, lambda _: (first_began.set(), second_began.wait(30)))
        assert first_began.wait(30)
        descend(lambda _: (second_began.set(), first.result(30)))
    assert blas_threads() == {2}
