import numpy as np
import pytest
from helpers import close
from scipy.sparse.linalg import eigsh, spsolve

from rkf.systems import stator


@pytest.fixture(scope="module")
def part():
    return stator.assemble(stator.mesh(0.003))


def sides():
    """The start and end of every side of the outline, with the metal on the left."""
    outer, inner = stator.outline()
    loops = outer, inner[::-1]
    return np.concatenate(loops), np.concatenate([np.roll(loop, -1) for loop in loops])


def area():
    a, b = sides()
    return (a.conj() * b).imag.sum() / 2


@pytest.mark.parametrize("spacing", [0.004, 0.0033, 0.0025, 0.002, 0.0011])
def test_the_mesh_fills_the_outline_with_well_shaped_triangles(spacing):
    mesh, (a, b) = stator.mesh(spacing), sides()
    z = np.array([1, 1j]) @ mesh.p
    edges = z[mesh.t] - np.roll(z[mesh.t], 1, axis=0)
    close(np.abs((edges[0].conj() * edges[1]).imag).sum() / 2, area())
    ends = z[mesh.facets[:, mesh.boundary_facets()]]
    close(np.abs(ends[0] - ends[1]).sum(), np.abs(a - b).sum())
    assert len(np.unique(mesh.t)) == len(z)
    assert np.degrees(np.abs(np.angle(-edges / np.roll(edges, 1, axis=0)))).min() > 15


def test_the_default_mesh_is_large():
    assert stator.mesh().nvertices > 20_000


def test_refining_keeps_the_old_nodes_first_and_hardly_moves_the_slow_rates(part):
    fine = stator.assemble(stator.mesh(0.003).refined())
    close(fine.points[: len(part.points)], part.points)
    coarse, finer = (eigsh(-each.A, 3, each.E, sigma=0)[0] for each in (part, fine))
    assert (finer < coarse).all() and (coarse < 1.02 * finer).all()


def test_the_mass_matrix_holds_the_heat_capacity(part):
    close(part.E.sum(), stator.CAPACITY * area())
    close(part.shares.sum(), 1)


def test_the_heat_put_in_leaves_through_the_outside_and_the_soles(part):
    outer = stator.outline()[0]
    outside, soles = np.abs(outer - np.roll(outer, 1)).sum(), 0.12
    close(-part.A.sum(), stator.TO_AIR * (outside - soles) + stator.TO_BED * soles)
    sources = np.column_stack([part.G, part.heater((0, 0.1))])
    close(part.A.sum(axis=0) @ spsolve(part.A, sources), np.ones(stator.TEETH + 1))


def test_a_uniform_gradient_conducts_as_fouriers_law_says(part, monkeypatch):
    monkeypatch.setattr(stator, "transfer", lambda place: 0)
    x = part.points[:, 0]
    close(-x @ stator.assemble(stator.mesh(0.003)).A @ x, stator.CONDUCTIVITY * area())


def test_each_source_lies_in_its_own_tooth(part):
    centres = part.G.T @ part.points @ [1, 1j]
    assert np.abs(np.degrees(np.angle(centres)) % 360 - np.arange(15, 360, 30)).max() < 1


def test_a_thermocouple_reads_the_nearest_node(part):
    C = part.reading(part.nearest(part.points[[7, 3]] + 1e-5))
    close(C @ part.points, part.points[[7, 3]])


@pytest.mark.parametrize("spacing", [0, 1.1, np.nan])
def test_a_spacing_that_cannot_follow_the_outline_is_refused(spacing):
    with pytest.raises(ValueError, match="spacing is .* m; expected 0.0002 to 0.004"):
        stator.mesh(spacing)
