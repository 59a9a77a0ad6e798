import io
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from scipy import stats

from torchshp.numerics import linalg, memory, progress
from torchshp.numerics.batch import Folding
from torchshp.numerics.student import StudentT


def test_each_matrix_gets_its_own_jitter_and_a_bad_one_harms_none():
    eye = torch.eye(3, dtype=torch.float64)
    matrices = torch.stack([eye, torch.ones_like(eye) - 3e-9 * eye, -eye, torch.nan * eye])
    factor, jitter = linalg.cholesky(matrices, 1e-12)
    np.testing.assert_allclose(jitter[:2], [1e-12, 1e-8])
    torch.testing.assert_close(factor[:2] @ factor[:2].mT, matrices[:2] + jitter[:2, None, None] * eye)
    assert factor[2:].isnan().all()


def test_gram_schmidt_agrees_with_qr(uniform):
    vectors = uniform(2, 4, 9)
    rows, transform, squares = linalg.orthonormalise(vectors, torch.zeros(2, 4))
    torch.testing.assert_close(squares, torch.linalg.qr(vectors.mT).R.diagonal(dim1=-2, dim2=-1) ** 2)
    torch.testing.assert_close(rows, transform @ vectors)
    torch.testing.assert_close(rows @ rows.mT, torch.eye(4, dtype=torch.float64).expand(2, 4, 4))


def test_student_t_agrees_with_scipy():
    df = torch.tensor([[3.0], [17.0], [5000.0]], dtype=torch.float64)
    t = torch.linspace(-9, 9, 181, dtype=torch.float64).repeat(3, 1).requires_grad_()
    cdf, reference = StudentT(df).cdf(t), stats.t(df)
    np.testing.assert_allclose(cdf.detach(), reference.cdf(t.detach()), atol=2e-11, rtol=0)
    np.testing.assert_allclose(cdf.detach(), reference.cdf(t.detach()), rtol=1e-4)
    np.testing.assert_allclose(torch.autograd.grad(cdf.sum(), t)[0], reference.pdf(t.detach()), atol=1e-7)
    np.testing.assert_allclose(StudentT(df).log_density(t.detach()), reference.logpdf(t.detach()), rtol=1e-10)


@given(mutually_broadcastable_shapes(num_shapes=2, max_dims=3, max_side=3))
def test_folding_keeps_each_member_in_its_row(shapes):
    batch, leading = shapes.input_shapes
    folding, members = Folding(batch, leading), torch.arange(int(np.prod(batch))).reshape(batch)
    assert (folding.fold(members, 0) == members.reshape(-1, 1)).all()
    values = torch.arange(folding.shape.numel()).reshape(folding.shape)
    assert torch.equal(folding.unfold(folding.fold(values, 0)), values)


@given(st.integers(0, 500), st.integers(1, 60))
def test_pieces_cover_the_range_within_the_size(total, size):
    parts = [range(total)[piece] for piece in memory.pieces(total, size)]
    assert [i for part in parts for i in part] == list(range(total))
    assert max(map(len, parts)) <= size


@pytest.mark.parametrize("terminal", [True, False])
def test_long_work_shows_progress_on_a_terminal_alone(terminal, monkeypatch):
    stream, clock = io.StringIO(), iter(range(0, 10**6, 5))
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("tqdm.std.time", lambda: next(clock))
    for _ in progress.track(range(2), "Fitting"):
        for _ in progress.track(range(2), "Inner"):
            pass
    assert ("Fitting  75%" in stream.getvalue()) if terminal else not stream.getvalue()
