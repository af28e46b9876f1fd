"""Every chapter, with every parameter changed."""

import numpy as np
import pytest

import rkf
from rkf.companion import parameters, results
from rkf.companion.chapters import chapter, chapters
from rkf.companion.execute import execute

OTHER = {
    "kalman": "level_variance=1e2 sensor_variance=1e4 gap_years=1960,1970 sizes=10,20",
    "balancing": "n_cells=20 flow=0.1 growth=0 order=7",
    "covariance_reduction": "n_cells=12 n_local=8 sensor_variance=0.5 trials=5",
    "compartments": "n_cells=9 n_sensors=2 n_local=3 sensor_variance=0.1 wrong_factor=100"
    " ends=open",
    "wire": "segments=8,12 orders=6,3 steps=20 gamma=0.25 left=cold process_variance=1"
    " sensor_variance=0.1 timed_segments=20,40 timed_steps=20 seed=1",
    "storm_track": "nx=16 nz=4 order=12 sponge=0.6 ekman=0.1 wind_rms=0.1 wind_memory=2"
    " slow_memory=8 duration=30 sensor_variance=0.1 winds=2",
    "optimal_projection": "n_masses=3 orders=3 dt=0.3 damping=0.2 steps=40 long_run=300",
    "subspace": "n_masses=4 orders=4 free_orders=2 dt=1 damping=0.2 steps=50 seed=3",
    "beam": "rates=7.5,40 duration=2 n_modes=3 damping=0.05 sensor_variance=0.1 seed=1",
    "masses": "n_masses=8 damping=0.3 light_damping=0.1 dt=0.4 amplitude=0.1 input_lost=100"
    " tuning_steps=200 steps=400 seeds=2",
    "flow": "n_cells=16 ratio=0.04 gamma=1.4 inflow_deviation=0.01 sensor_deviation=0.1"
    " tuning_steps=100 steps=200 seeds=1",
    "which_filter": "size=12 sources=0 decay=0.1 sensor_variance=1 steps=60 order=6 seed=1",
    "measured_field": "field_path={field} variable=heat period=0 training_share=0.5 n_modes=4"
    " n_sensors=2 ridge=0.01 order=2",
}
# Verdicts that these values must overturn.
OVERTURNED = {
    "compartments": ["Figure 1", "Table I", "Figure 5"],
    "storm_track": ["Figure 1", "Figure 2, growth"],
    "masses": ["Figure 7"],
}


@pytest.mark.parametrize("found", chapters(), ids=lambda found: found.name)
def test_numbers_and_verdicts_follow_the_parameters(found, tmp_path):
    field = rkf.simulate(rkf.Model(A=0.8 * np.eye(30), C=np.eye(30), Q=1, R=1), 80, seed=0).x
    np.savez(tmp_path / "field.npz", heat=field.cumsum(axis=1), other=[1])
    words = [word.format(field=tmp_path / "field.npz") for word in OTHER[found.name].split()]
    given = parameters.typed(found, parameters.assignments(words))
    assert all(given[name] != known.default for name, known in found.parameters.items())

    new, old = execute(found, given, tmp_path / "run.ipynb"), found.read()
    assert not [o for c in new["cells"] for o in c.get("outputs", []) if o.get("name") == "stderr"]
    before, after = results.values(old), results.values(new)
    assert before.keys() == after.keys()
    assert all(before[name] != after[name] for name in before)
    assert results.figures(new).keys() == results.figures(old).keys()
    was, now = ({c["item"]: c["verdict"] for c in results.claims(nb)} for nb in (old, new))
    assert was.keys() == now.keys()
    for item in OVERTURNED.get(found.name, []):
        assert was[item] != now[item] == results.NOT_REPRODUCED


def test_values_arrive_typed(tmp_path):
    (tmp_path / "p.yml").write_text("gamma: 1e-3\norders: [2, 3]\nsteps: 1e2\nleft: no\n")
    expected = dict(gamma=0.001, orders=[2, 3], steps=100, left="no")
    found = parameters.typed(chapter("wire"), parameters.read_file(tmp_path / "p.yml"))
    assert repr(found) == repr(expected)
    assert parameters.typed(chapter("wire"), dict(orders="[2,3]", segments="8")) == dict(
        orders=[2, 3], segments=[8]
    )


@pytest.mark.parametrize(
    "given, message",
    [
        (dict(gama="1"), "did you mean gamma"),
        (dict(steps="2.5"), "whole number"),
        (dict(gamma="nan"), "finite number"),
        (dict(gamma="1/3"), "finite number"),
        (dict(orders="[1,"), "expected a list"),
    ],
)
def test_bad_values_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        parameters.typed(chapter("wire"), given)
