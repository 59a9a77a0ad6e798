"""What compiled loops have in place of BLAS and LAPACK, for matrices of up to a few hundred rows in C order.

The libraries that numba can call would ignore torch's number of threads, and round differently with their own.
"""

import numpy as np
from numpy import ndarray

from torchshp.numerics import tile
from torchshp.numerics.jit import in_place, inner
from torchshp.numerics.loops import add_multiple, dot, scale
from torchshp.numerics.tile import HEIGHT, WIDTH

LANES = 8
"""Rows of runs are padded to a multiple of this, so that no loop along them ends in scalar steps."""

# What `product` may be told, in any combination. A triangle is that of the factor after any transposition, and the
# other one must hold zeros.
GENERAL = 0
LEFT_TRANSPOSED = 1
LEFT_LOWER = 2
LEFT_UPPER = 4
RIGHT_LOWER = 8
RIGHT_UPPER = 16
SYMMETRIC = 32  # of the result


@in_place
def padded_length(length: int) -> int:
    return (length + LANES - 1) // LANES * LANES


@inner
def resized(matrix: ndarray, rows: int, columns: int) -> ndarray:
    """A copy, cut short or filled out with zeros."""
    result = np.zeros((rows, columns))
    add(result, 1.0, matrix)
    return result


@in_place
def add(target: ndarray, factor: float, source: ndarray) -> None:
    """Add a multiple of a matrix, as far as the two overlap."""
    for i in range(min(len(target), len(source))):
        for j in range(min(target.shape[1], source.shape[1])):
            target[i, j] += factor * source[i, j]


@inner
def times(left: ndarray, right: ndarray) -> ndarray:
    """Entry by entry. `right` may be one row."""
    result = np.empty(left.shape)
    for i in range(len(left)):
        row = i if len(right) > 1 else 0
        for j in range(left.shape[1]):
            result[i, j] = left[i, j] * right[row, j]
    return result


@inner
def transposed(matrix: ndarray) -> ndarray:
    result = np.empty((matrix.shape[1], len(matrix)))
    for j in range(len(result)):
        for i in range(len(matrix)):
            result[j, i] = matrix[i, j]
    return result


@in_place
def mirror(matrix: ndarray) -> None:
    """Copy the lower triangle to the upper."""
    for i in range(len(matrix)):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@in_place
def _multiply_rows(left: ndarray, right: ndarray, form: int, i: int, span: tuple[int, int], out: ndarray) -> None:
    """`HEIGHT` rows of a product from row i, summed over no more than the `span`. The last two tiles may overlap."""
    columns = right.shape[1]
    is_transposed = form & LEFT_TRANSPOSED != 0
    if columns < WIDTH:
        for row in range(i, min(i + HEIGHT, len(out))):
            for j in range(columns):
                total = 0.0
                for k in range(span[0], span[1]):
                    total += (left[k, row] if is_transposed else left[row, k]) * right[k, j]
                out[row, j] = total
        return
    for corner in range(0, min(i + HEIGHT, columns) if form & SYMMETRIC else columns, WIDTH):
        j = min(corner, columns - WIDTH)
        first = max(span[0], j) if form & RIGHT_LOWER else span[0]
        last = min(span[1], j + WIDTH) if form & RIGHT_UPPER else span[1]
        tile.multiply(left, is_transposed, right, i, j, (first, last), out)


@inner
def product(left: ndarray, right: ndarray, form: int) -> ndarray:
    result = np.empty((left.shape[1] if form & LEFT_TRANSPOSED else len(left), right.shape[1]))
    for i in range(0, len(result), HEIGHT):
        first = i if form & LEFT_UPPER else 0
        last = min(i + HEIGHT, len(right)) if form & LEFT_LOWER else len(right)
        _multiply_rows(left, right, form, i, (first, last), result)
    if form & SYMMETRIC:
        mirror(result)
    return result


@inner
def dots(left: ndarray, right: ndarray) -> ndarray:
    """left @ right.T."""
    return product(left, transposed(right), GENERAL)


@inner
def gram(rows: ndarray) -> ndarray:
    """rows @ rows.T."""
    return product(rows, transposed(rows), SYMMETRIC)


@inner
def cholesky(matrix: ndarray, shift: float) -> ndarray:
    """The upper triangle U with UᵀU = matrix + shift I. Its last entry is NaN unless that is positive definite."""
    size = len(matrix)
    upper = np.zeros((size, size))
    for block in range(0, size, HEIGHT):
        for corner in range(block, size if block else 0, WIDTH):
            tile.multiply(upper, True, upper, block, min(corner, size - WIDTH), (0, block), upper)
        for i in range(block, min(block + HEIGHT, size)):
            row = upper[i, block:]
            add_multiple(row, -1.0, matrix[i, block:])
            for earlier in range(block, i):
                add_multiple(row, upper[earlier, i], upper[earlier, block:])
            pivot = shift - upper[i, i]
            root = np.sqrt(pivot) if pivot > 0 else np.nan
            scale(row, -1 / root)
            upper[i, i] = root
            for j in range(max(block - WIDTH, 0), i):
                upper[i, j] = 0.0
    return upper


@inner
def invert_upper(upper: ndarray) -> ndarray:
    """U⁻¹ by back substitution, which leaves the same small residual as `linalg.invert_lower`."""
    size = len(upper)
    inverse = np.zeros((size, size))
    for block in range((size - 1) // HEIGHT * HEIGHT, -1, -HEIGHT):
        end = min(block + HEIGHT, size)
        for corner in range(end, size, WIDTH):
            j = min(corner, size - WIDTH)
            tile.multiply(upper, False, inverse, block, j, (end, j + WIDTH), inverse)
        for i in range(end - 1, block - 1, -1):
            row = inverse[i, block:]
            inverse[i, i] = -1.0
            for later in range(i + 1, end):
                add_multiple(row, upper[i, later], inverse[later, block:])
            scale(row, -1 / upper[i, i])
    return inverse


@in_place
def log_determinant(upper: ndarray) -> float:
    """log|UᵀU|."""
    total = 0.0
    for i in range(len(upper)):
        total += 2 * np.log(upper[i, i])
    return total


@inner
def solve_positive(matrix: ndarray, shift: float, vector: ndarray) -> ndarray:
    """(matrix + shift I)⁻¹ vector, or NaN unless that matrix is positive definite."""
    upper = cholesky(matrix, shift)
    result = np.zeros(len(vector))
    for i in range(len(vector)):
        result[i] = (vector[i] - result[i]) / upper[i, i]
        add_multiple(result[i + 1 :], result[i], upper[i, i + 1 :])
    for i in range(len(vector) - 1, -1, -1):
        result[i] = (result[i] - dot(upper[i, i + 1 :], result[i + 1 :])) / upper[i, i]
    return result
