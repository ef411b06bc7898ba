"""Many small maps side by side become one matrix, and stay the same map."""

import numpy as np
import pytest
import scipy.sparse

from mmops.operators import build
from mmops.operators.primitives import blocks
from mmops.operators.primitives.matrix import matrix


def small_map(rng, dtype):
    entries = rng.normal(size=(2, 3)) + (1j * rng.normal(size=(2, 3)) if np.dtype(dtype).kind == "c" else 0)
    take = build.gather(rng.integers(3, size=2), 3, dtype)
    spread = build.scatter(rng.integers(3, size=3), 3, dtype)
    return [
        take,
        build.compose(build.diagonal(entries[:, 0], 2, dtype), take),
        build.compose(matrix(entries, dtype, False), spread),
        build.add([matrix(scipy.sparse.csc_array(entries), dtype, False), take]),
        build.zero(2, 3, dtype, dtype),
    ][rng.integers(5)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("own_rows", [False, True])
@pytest.mark.parametrize("own_columns", [False, True])
def test_condensed_map_equals_its_parts(oracle, dtype, own_rows, own_columns):
    rng = np.random.default_rng(0)
    parts = [small_map(rng, dtype) for _ in range(80)]
    linear = build.arrange(parts, own_rows, own_columns)
    assert build.leaf_count(linear) <= 2
    expected = oracle.dense(blocks.Blocks(parts, own_rows, own_columns))
    np.testing.assert_allclose(oracle.dense(linear), expected, atol=200 * np.finfo(dtype).eps)
    oracle.check(linear, rng)


def test_a_stack_of_single_entries_is_still_a_selection():
    linear = build.vstack([build.scaled(build.gather([k], 50, float), k) for k in range(49, 9, -1)])
    np.testing.assert_array_equal(linear.selection().index, np.arange(49, 9, -1))
    np.testing.assert_array_equal(linear.selection().scale, np.arange(49, 9, -1))


def test_a_map_that_is_only_real_linear_is_not_made_a_matrix():
    parts = [build.identity(2, complex)] * 40 + [build.conjugate(2, complex)]
    np.testing.assert_array_equal(build.vstack(parts).forward(np.array([1j, 2]))[-4:], [1j, 2, -1j, 2])
