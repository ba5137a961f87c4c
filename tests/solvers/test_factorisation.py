"""Every form of an information matrix, and of its inverse, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gamformula.design.blocks import DenseBlock, IndicatorBlock
from gamformula.design.matrix import Design
from gamformula.solvers.covariance import invert, null_space, square_root

N = 900


def dummies(codes):
    size = codes.max() + 1
    return IndicatorBlock(codes=codes, n_levels=size, levels=np.arange(size))


FORMS = {
    "dense": lambda rng: [],
    "large factor": lambda rng: [dummies(np.arange(N) % 120)],
}


@pytest.fixture(params=FORMS)
def case(request):
    """A design, its penalised information, and that matrix written out."""
    rng = np.random.default_rng(1)
    numbers = [DenseBlock(rng.normal(size=(2, N))) for _ in range(2)]
    design = Design.of_blocks([numbers[0], *FORMS[request.param](rng), numbers[1]], N)
    weights, ridge = rng.uniform(0.5, 2, N), rng.uniform(0.5, 2, design.width)
    x = design.dense()
    return design, design.gram(weights).plus_diagonal(ridge), x.T * weights @ x + np.diag(ridge)


def close(found, wanted):
    assert_allclose(found, wanted, rtol=1e-8, atol=1e-10)


def test_the_matrix(case):
    _, matrix, dense = case
    values, some = np.cos(np.outer(range(len(dense)), [1, 2])), np.arange(1, len(dense), 2)
    close(matrix.dense(), dense)
    close(matrix.diagonal(), dense.diagonal())
    close(matrix @ values, dense @ values)
    close(matrix @ values[:, 0], dense @ values[:, 0])
    close((matrix + matrix * 2.0).dense(), 3 * dense)
    close(matrix.select(some).dense(), dense[np.ix_(some, some)])
    root = square_root(matrix)
    close(root @ root.T, dense)
    assert null_space(matrix, matrix.diagonal()).shape == (len(dense), 0)
    assert invert(matrix.plus_diagonal(-2 * matrix.diagonal())) is None


def test_the_inverse(case):
    design, matrix, dense = case
    inverse, wanted, x = invert(matrix), np.linalg.inv(dense), design.dense()
    values, some = np.cos(np.outer(range(len(dense)), [1, 2])), np.arange(1, len(dense), 2)
    close(inverse.log_determinant, np.linalg.slogdet(dense)[1])
    close(inverse.dense(), wanted)
    close(inverse.diagonal(), wanted.diagonal())
    close(inverse @ values, wanted @ values)
    close(inverse @ values[:, 0], wanted @ values[:, 0])
    close((inverse * 3.0).select(some).dense(), 3 * wanted[np.ix_(some, some)])
    close(inverse.of_combinations(values.T), values.T @ wanted @ values)
    close(inverse.of_rows(design), np.diag(x @ wanted @ x.T))
    close(inverse.of_rows(design, x[0]), np.diag((x - x[0]) @ wanted @ (x - x[0]).T))
    close(inverse.trace(design.gram(np.ones(N))), np.trace(wanted @ x.T @ x))
    close(inverse.pair_traces(values.T), values.T @ wanted**2 @ values)
