import tracemalloc

import numpy as np
import pytest

from rkf.io import read_readings
from rkf_companion.tables import rows as module
from rkf_companion.tables.rows import Row, Rows


@pytest.mark.parametrize("seed", range(5))
def test_rows_behave_as_the_list_that_they_were_made_from(seed, monkeypatch):
    monkeypatch.setattr(module, "_RECENT", 4)
    monkeypatch.setattr(module, "_BATCH", 7)
    rng, texts = np.random.default_rng(seed), ["", "", " ", "1", " 1", "2.5", "a", "ä", "b c"]
    given = [(2 * i, rng.choice(texts, rng.integers(4)).tolist()) for i in range(200)]
    plain = [Row(line, [cell.strip() for cell in cells]) for line, cells in given]
    rows, mask = Rows.of(given, " "), rng.random(200) < 0.5
    assert rows[-1] == plain[-1]
    for part, expected in (
        (rows, plain),
        (rows[9:3:-2], plain[9:3:-2]),
        (rows[:0], []),
        (rows[mask], [row for row, kept in zip(plain, mask, strict=True) if kept]),
    ):
        assert list(part) == expected
        assert part.filled.tolist() == [any(row.cells) for row in expected]
        for j in range(4):
            column = [(row.cells + [""] * 4)[j] for row in expected]
            assert part.column(j) == column
            assert part.where(j, str.isdigit).tolist() == [cell.isdigit() for cell in column]


def test_a_long_file_takes_little_memory_for_each_row(tmp_path):
    (tmp_path / "y.csv").write_text("1.5\n2.5\nNaN\n0.5\n" + "1.5\n2.5\n" * 15_000)
    tracemalloc.start()
    try:
        values = read_readings(tmp_path / "y.csv", 1).values
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(values) == 30_004 and np.nansum(values) == 60_004.5
    assert peak < 120 * len(values)  # so that 6 million rows fit in 1 GB
