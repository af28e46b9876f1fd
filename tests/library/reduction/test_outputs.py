"""Balancing on a matrix of outputs, which must equal balancing a model that has it as C."""

import numpy as np
import pytest
import sparse_models as sm
from helpers import close, record
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import rkf
from rkf.systems import plume

MODEL = plume.model(15, sources=2, decay=0.1)
L = np.vstack([np.full(225, 1 / 225), np.eye(1, 225, 30) - np.eye(1, 225, 190)])


@pytest.mark.parametrize("kind", [np.array, sparse.coo_matrix, aslinearoperator])
@pytest.mark.parametrize("method", ["dense", "matrix-free", "low-rank"])
def test_on_every_route(method, kind):
    found = rkf.balance(MODEL, 4, outputs=kind(L), method=method)
    expected = rkf.balance(MODEL.replace(C=L), 4, method="dense")
    close(found.hsv[:6], expected.hsv[:6], 1e-6)
    close(found.right @ found.left.T, expected.right @ expected.left.T, 1e-5)
    close(found.C, L @ found.right)


def test_in_continuous_time_and_for_a_tuple():
    rod, mean = sm.model(sm.rod(220)), np.full(220, 1 / 220)
    expected = rkf.balance(rod.replace(C=mean, R=1, D=None), 3, method="dense")
    close(rkf.balance(rod, 3, outputs=mean).hsv[:3], expected.hsv[:3], 1e-6)
    assert rkf.balance((0.5, 1, None), outputs=[3]).hsv == pytest.approx(4)


def test_more_outputs_than_states():
    tall = sparse.vstack([MODEL.C, sparse.eye_array(225)])
    found, dense = (rkf.balance(MODEL, 4, outputs=tall, method=m) for m in ("auto", "dense"))
    assert found.residual <= 1e-12
    close(found.hsv[:8], dense.hsv[:8], 1e-6)


@pytest.mark.parametrize("family", [rkf.BalancedFilter, rkf.ReducedModelFilter])
def test_through_a_filter(family):
    rows, (y, _) = np.vstack([MODEL.C.toarray(), L]), record(MODEL, 20)
    expected = family(MODEL, basis=rkf.balance(MODEL.replace(C=rows), 6))
    close(family(MODEL, 6, outputs=rows).run(y).analysis, expected.run(y).analysis)


@pytest.mark.parametrize(
    ("outputs", "message"),
    [(np.ones((2, 7)), "outputs has shape .2, 7.; expected 225"), (L * np.nan, "outputs has NaN")],
)
def test_bad_outputs_are_named(outputs, message):
    with pytest.raises(ValueError, match=message):
        rkf.balance(MODEL, outputs=outputs)
