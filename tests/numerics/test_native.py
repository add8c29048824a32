"""A native function gives in machine code what it gives as Python."""

import math
from typing import NamedTuple

import numpy as np
import pytest

from ocp.numerics.native import native
from ocp.numerics.riccati import add_product, drop_concave_part

pytest.importorskip("llvmlite")
SPECIAL = np.array([0.0, 1.0, -2.5, np.inf, -np.inf, np.nan])


class Pair(NamedTuple):
    values: np.ndarray
    order: np.ndarray


def elementwise(a, b, results):
    results[0] = np.minimum(a[:, None], b) - np.maximum(a[:, None], b) / 3
    results[1] = np.where((a[:, None] <= b) | (b != b), abs(a), -np.sqrt(b))
    for i in range(len(a)):
        for j in range(len(b)):
            results[2, i, j] = max(a[i], b[j]) if i > j and not a[i] else min(a[i], b[j])
    results[3, 1:4, :2].T[:] += results[0, :2, 2:5]


def first_above(pair, limit):
    for k in reversed(range(len(pair.order))):
        if pair.values[pair.order[k]] > limit:
            return k
    return -1


def control_flow(pair, limit):
    total, count = 0.0, 0
    while True:
        if first_above(pair, limit + count) < 0:
            break
        total, count = total + math.log(1.5 + count) * first_above(pair, limit + count), count + 1
    return math.exp(total / 10) + count // 2


def test_arrays_broadcast_and_keep_infinities_and_nans():
    expected, results = np.zeros((2, 4, 6, 6))
    with np.errstate(all="ignore"):
        elementwise(SPECIAL, SPECIAL[::-1], expected)
    native(elementwise)(SPECIAL, SPECIAL[::-1], results)
    np.testing.assert_array_equal(results, expected)


@pytest.mark.parametrize("seed", range(5))
def test_loops_branches_and_calls(seed):
    random = np.random.default_rng(seed)
    pair = Pair(random.uniform(0, 9, 12), random.permutation(12))
    assert native(control_flow)(pair, 0.5) == control_flow(pair, 0.5)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 1, 2), (1, 4, 1), (2, 3, 1), (4, 2, 5)])
@pytest.mark.parametrize("order", "CF")
def test_a_product_of_parts_of_arrays(shape, order):
    random, (rows, inner, columns) = np.random.default_rng(0), shape
    a, b = (np.array(each, order=order) for each in random.normal(size=(2, 6, 6)))
    a, b, total = a[1 : rows + 1, :inner], b[:inner, 1 : columns + 1], np.ones((6, 6))
    native(add_product)(total[:rows, :columns], a, b)
    assert total == pytest.approx(1 + np.pad(a @ b, [(0, 6 - rows), (0, 6 - columns)]))


def test_the_convex_part_of_a_matrix():
    matrix = np.array([[1.0, 2.0], [2.0, 1.0]])  # 3 along (1, 1), and −1 across it
    native(drop_concave_part)(matrix)
    assert matrix == pytest.approx(np.full((2, 2), 1.5))


def outside(values):
    return [each for each in values]  # noqa: C416


def test_what_is_outside_the_subset_is_named():
    with pytest.raises(TypeError, match="each for each in values"):
        native(outside)(SPECIAL)
