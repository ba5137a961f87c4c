"""Every kind of block, and every product of the design, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gamformula.design.blocks import BinnedBlock, DenseBlock, IndicatorBlock, TableBlock
from gamformula.design.matrix import CHUNK_ROWS, SWEPT_WIDTH, Design
from gamformula.design.symmetric import Symmetric
from gamformula.solvers.covariance import invert

KINDS = ["dense", "dummies", "scaled dummies", "swept", "table", "scaled table"]


def block_and_columns(kind, rng, n):
    """A block, and its columns made without it."""
    scale = rng.normal(size=n) if kind.startswith("scaled") else None
    if kind == "dense":
        values = rng.normal(size=(2, n))
        return DenseBlock(values), values.T
    size = SWEPT_WIDTH + 2 if kind == "swept" else 6
    codes = rng.integers(size, size=n)
    if kind.endswith("table"):
        table = rng.normal(size=(size, 4))
        block = TableBlock(codes=codes, scale=scale, table=table)
    else:
        table = np.eye(size)[:, 1:]
        block = IndicatorBlock(codes=codes, scale=scale, n_levels=size, levels=np.arange(1, size))
    return block, table[codes] * (1 if scale is None else scale[:, None])


def random_design(kinds, rng, n=CHUNK_ROWS + 4_000):
    blocks, columns = zip(*(block_and_columns(kind, rng, n) for kind in kinds), strict=True)
    return Design.of_blocks(blocks, n), np.hstack(columns)


@given(st.lists(st.sampled_from(KINDS), min_size=2, max_size=3), st.integers(0, 99))
def test_products_are_those_of_the_dense_matrix(kinds, seed):
    rng = np.random.default_rng(seed)
    design, x = random_design(kinds, rng)
    columns = np.flatnonzero(rng.random(x.shape[1]) < 0.995)
    rows = rng.integers(len(x), size=rng.choice([50, CHUNK_ROWS + 9]))
    design, x = design.select(columns).take(rows), x[rows][:, columns]
    beta, w = rng.normal(size=x.shape[1]), rng.random(len(x))
    groups = rng.integers(30, size=len(x))
    for got, want in [
        (design.dense(), x),
        (design.matvec(beta), x @ beta),
        (design.rmatvec(w), w @ x),
        (design.gram(w).dense(), (x.T * w) @ x),
        (design.squares_matvec(beta), x**2 @ beta),
        (design.group_sums(w, groups, 30), (x.T * w) @ np.eye(30)[groups]),
    ]:
        assert np.allclose(got, want, atol=1e-8)


def test_a_binned_block_is_its_quadratic_expansion():
    rng = np.random.default_rng(1)
    table, slopes, bends = rng.normal(size=(3, 7, 4))
    codes, d = rng.integers(7, size=50), rng.normal(size=(50, 1))
    block = BinnedBlock(codes=codes, table=table, slopes=slopes, bends=bends, remainder=d[:, 0])
    x = table[codes] + d * slopes[codes] + d**2 * bends[codes]
    assert pytest.approx(x) == block.dense().T
    assert block.matvec(np.arange(4.0)) == pytest.approx(x @ np.arange(4))
    assert block.rmatvec(d[:, 0]) == pytest.approx(d[:, 0] @ x)


def test_a_large_matrix_is_inverted_by_halves():
    x = np.random.default_rng(5).normal(size=(600, 301))
    root = invert(Symmetric(x.T @ x)).root
    assert np.allclose(root.T @ x.T @ x @ root, np.eye(301))
    assert not np.tril(root, -1).any()
    assert invert(Symmetric(x[:200].T @ x[:200] - np.eye(301))) is None


def test_a_swept_factor_is_inverted_without_its_square_block():
    rng = np.random.default_rng(2)
    design, x = random_design(["dense", "swept", "scaled table"], rng)
    gram = design.gram(np.ones(len(x)))
    inverse, want = invert(gram), np.linalg.inv(x.T @ x)
    assert gram.inner.shape == (6, 6)
    assert inverse.root.shape == (x.shape[1], 6)
    assert np.allclose(inverse.dense(), want)
    assert np.allclose(gram @ want, np.eye(len(want)))
    centred = x - x.mean(axis=0)
    assert np.allclose(inverse.of_rows(design, x.mean(axis=0)), (centred @ want * centred).sum(1))
