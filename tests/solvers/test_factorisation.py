"""Every form of an information matrix, and of its inverse, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from gamformula.design.blocks import DenseBlock, GroupBlock, IndicatorBlock
from gamformula.design.group_inverse import invert_groups
from gamformula.design.grouped import Downdated, Loadings
from gamformula.design.matrix import Design
from gamformula.solvers.covariance import invert, sparse_root
from gamformula.solvers.null_space import null_space

N = 900


def dummies(codes):
    size = codes.max() + 1
    return IndicatorBlock(codes=codes, n_levels=size, levels=np.arange(size))


def groups(codes, *scales):
    """An intercept and any slopes. The last code is a new group."""
    size = codes.max()
    return [
        GroupBlock(codes=codes, scale=scale, n_levels=size + 1, levels=np.arange(size), of_bar=True)
        for scale in (None, *scales)
    ]


ROWS = np.arange(N)
FORMS = {
    "dense": lambda rng: [],
    "large factor": lambda rng: [dummies(ROWS % 120)],
    "intercepts": lambda rng: groups(ROWS % 40),
    "slopes": lambda rng: groups(ROWS % 40, *rng.normal(size=(2, N))),
    "a few crossed": lambda rng: groups(ROWS % 9, rng.normal(size=N)) + groups(ROWS % 7),
    "crossed": lambda rng: groups(rng.integers(30, size=N)) + groups(ROWS % 90, rng.normal(size=N)),
    "nested": lambda rng: groups(ROWS // 60, rng.normal(size=N)) + groups(ROWS // 5),
    "nested and crossed": lambda rng: groups(ROWS // 5) + groups(ROWS // 20) + groups(ROWS % 7),
    "beside a factor": lambda rng: [dummies(ROWS % 120), *groups(ROWS // 20)],
    "less low rank": lambda rng: groups(ROWS % 40, rng.normal(size=N)),
}


@pytest.fixture(params=FORMS)
def case(request):
    """A design, its penalised information, and that matrix written out."""
    rng = np.random.default_rng(1)
    numbers = [DenseBlock(rng.normal(size=(2, N))) for _ in range(2)]
    design = Design.of_blocks([numbers[0], *FORMS[request.param](rng), numbers[1]], N)
    weights, ridge = rng.uniform(0.5, 2, N), rng.uniform(0.5, 2, design.width)
    x = design.dense()
    matrix, dense = design.gram(weights).plus_diagonal(ridge), x.T * weights @ x + np.diag(ridge)
    if request.param == "less low rank":
        sides, at = rng.normal(size=(len(matrix.swept), 3)) / 5, matrix.swept
        matrix.among = Downdated(matrix.among, sides, np.full(3, 0.5))
        dense[np.ix_(at, at)] -= sides @ sides.T / 2
    return design, matrix, dense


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
    root = sparse_root(matrix).toarray()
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
    close(inverse.trace(matrix * 2.0 + matrix * -1.0), len(dense))
    close(inverse.pair_traces(values.T), values.T @ wanted**2 @ values)


def test_a_sandwich(case, monkeypatch):
    monkeypatch.setattr("gamformula.solvers.covariance.SMALL_ROOT", 0)
    design, matrix, dense = case
    scores = design.take(np.arange(0, N, 3)).sparse().T.tocsr()
    root = np.linalg.solve(dense, scores.toarray())
    found = invert(matrix).around(scores)
    close(found.dense(), root @ root.T)
    close(found.diagonal(), (root**2).sum(axis=1))


@pytest.mark.parametrize("form", ["slopes", "a few crossed", "crossed", "nested"])
@pytest.mark.parametrize("rank", [1, 3])
def test_standardised_effects(form, rank):
    rng = np.random.default_rng(2)
    blocks = FORMS[form](rng)
    widths = [block.width for block in blocks]
    counts = list(dict.fromkeys(widths))
    factors = [
        rng.normal(size=(k, rank)) @ rng.normal(size=(rank, k)) for k in map(widths.count, counts)
    ]
    starts = [sum(widths[: widths.index(count)]) for count in counts]
    loadings = Loadings(tuple(starts), tuple(counts), tuple(factors))
    whole = block_diag(*(np.kron(f, np.eye(m)) for f, m in zip(factors, counts, strict=True)))
    gram = Design.of_blocks(blocks, N).gram(np.ones(N)).among
    close(loadings @ np.eye(len(whole)), whole)
    close(gram.transformed(loadings).dense(), whole.T @ gram.dense() @ whole)
    matrix = gram.transformed(loadings).plus_diagonal(np.ones(len(whole)))
    product = gram.dense() @ whole @ np.linalg.inv(matrix.dense())
    traces = invert_groups(matrix).term_traces(gram, loadings)
    for (span, m, factor), found in zip(loadings, traces, strict=True):
        close(found, np.einsum("igjg->ij", product[span, span].reshape((len(factor), m) * 2)))
