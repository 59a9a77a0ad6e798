"""The compiled matrix algebra beside NumPy's, at sizes on each side of a tile's edges."""

import numpy as np
import pytest

from torchshp.numerics import jit, matrices

SIZES = [1, 2, 3, 4, 5, 7, 8, 9, 12, 13, 16, 17, 19, 40]


@jit.compiled
def product(left, right, form):
    return matrices.product(left, right, form)


@jit.compiled
def factorised(matrix, shift, vector):
    upper = matrices.cholesky(matrix, shift)
    solved = matrices.solve_positive(matrix, shift, vector)
    return upper, matrices.invert_upper(upper), matrices.log_determinant(upper), solved


def test_products_of_any_shape():
    generator = np.random.default_rng(0)
    for rows, inner, columns in generator.choice([0, *SIZES], (200, 3)):
        left, right = generator.normal(size=(rows, inner)), generator.normal(size=(inner, columns))
        np.testing.assert_allclose(product(left, right, matrices.GENERAL), left @ right, atol=1e-13)
        np.testing.assert_allclose(product(left.T.copy(), right, matrices.LEFT_TRANSPOSED), left @ right, atol=1e-13)


@pytest.mark.parametrize("size", SIZES)
def test_products_that_skip_zeros_lose_nothing(size):
    full = np.random.default_rng(size).normal(size=(size, size))
    lower, upper = np.tril(full), np.triu(full)
    for left, right, form in [
        (lower, full, matrices.LEFT_LOWER),
        (upper, full, matrices.LEFT_UPPER),
        (full, lower, matrices.RIGHT_LOWER),
        (full, upper, matrices.RIGHT_UPPER),
        (upper, upper.T.copy(), matrices.LEFT_UPPER | matrices.SYMMETRIC),
    ]:
        np.testing.assert_allclose(product(left, right, form), left @ right, atol=1e-13)


@pytest.mark.parametrize("size", SIZES)
def test_choleskys_factor_and_what_follows_from_it(size):
    half, vector = np.split(np.random.default_rng(size).normal(size=(size + 1, size)), [size])
    shifted = half @ half.T + 0.5 * np.eye(size)
    upper, inverse, log_determinant, solved = factorised(half @ half.T, 0.5, vector[0])
    np.testing.assert_allclose(upper, np.linalg.cholesky(shifted).T, atol=1e-12)
    np.testing.assert_allclose(inverse, np.linalg.inv(upper), atol=1e-12)
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(shifted)[1], atol=1e-11)
    np.testing.assert_allclose(solved, np.linalg.solve(shifted, vector[0]), atol=1e-11)


@pytest.mark.parametrize("bad", [0, 8, 12])
@pytest.mark.parametrize("pivot", [0.0, -1.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_gives_nan(bad, pivot):
    matrix = np.eye(13)
    matrix[bad, bad] = pivot
    upper, _, _, solved = factorised(matrix, 0.0, np.ones(13))
    assert np.isnan(upper[-1, -1])
    assert np.isnan(solved).all()
