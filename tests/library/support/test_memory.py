import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

import rkf
from rkf import io
from rkf.support import memory

MODEL = rkf.Model(A=0.5, C=1, Q=1, R=1)


def market(folder):
    header = "%%MatrixMarket matrix coordinate real general\n300000000 300000000 1\n1 1 0.5\n"
    (folder / "A.mtx").write_text(header)
    io.load_model(folder)


@pytest.mark.parametrize(
    "job",
    [
        market,
        lambda _: rkf.EnsembleFilter(MODEL, 10**9),
        lambda _: rkf.simulate(MODEL, 1, runs=10**9),
        lambda _: rkf.AdaptiveEstimator(MODEL, 1, nc=10**5, update="rls"),
        lambda _: MODEL.replace(A=sparse.coo_array((3 * 10**8,) * 2)),
        lambda _: MODEL.replace(A=np.broadcast_to(np.uint8(0), (10**5,) * 2)),
    ],
)
def test_a_job_is_refused_before_anything_is_allocated(job, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 32e9)
    with pytest.raises(rkf.TooLargeError, match="GB"):
        job(tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_the_limit_of_the_process_counts():
    code = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2); import rkf;"
        "rkf.EnsembleFilter(rkf.Model(A=0.5, C=1, Q=1, R=1), 5 * 10**7)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "TooLargeError: an ensemble" in done.stderr
