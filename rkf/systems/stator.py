"""Heat in a slice through the stator of an electric motor, by linear finite elements.

Lengths are in metres, and heat is counted per metre of the motor's length. The state is the
temperature at each node of the mesh, in kelvins above its usual value. It needs scikit-fem,
which the extra ``notebooks`` installs.

Notes:
    Source: the motor is our own. For the method, see Larson and Bengzon (2013).

    Cost: halving the spacing gives four times the states. The matrices are sparse.

    Chapter: :doc:`/notebooks/finite_elements`.

See Also:
    `rkf.ContinuousModel`
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree
from skfem import Basis, BilinearForm, ElementTriP1, FacetBasis, MeshTri
from skfem.helpers import dot, grad

from rkf.support.matrices import Array, Indices, positive

CAPACITY = 3.6e6  #: of iron, in J/(m³ K)
CONDUCTIVITY = 40.0  #: in W/(m K)
TO_AIR, TO_BED = 60.0, 1000.0  #: heat transfer from the outside and the soles, in W/(m² K)
TEETH = 12
BORE, SLOT, RIM, FIN, SOLE = 0.045, 0.075, 0.092, 0.116, -0.122  #: four radii, and a height


@dataclass(frozen=True)
class Part:
    """What `assemble` returns: E dx/dt = A x + G w, where w is each tooth's power, in W/m.

    Example:
        >>> from rkf.systems import stator
        >>> part = stator.assemble(stator.mesh(0.004))
        >>> C = part.reading(part.nearest([[0.09, 0], [0, 0.09]]))
        >>> model = rkf.ContinuousModel(E=part.E, A=part.A, G=part.G, C=C, Q=1, R=0.01, dt=10)
        >>> model.n_sensors
        2
    """

    points: Array  #: nodes × 2
    triangles: Indices  #: the three corner nodes of each triangle, as a row
    E: sparse.csc_array  #: the mass matrix
    A: sparse.csc_array  #: minus the stiffness matrix, with the cooling
    G: Array  #: nodes × teeth; each column adds up to 1

    @property
    def shares(self) -> Array:
        """The fraction of the area that belongs to each node."""
        return self.E.sum(axis=1) / self.E.sum()

    def nearest(self, places: Any) -> Indices:
        """Find the node that is nearest to each place.

        Args:
            places: Points (x, y), as (places, 2).

        Returns:
            The indices of the nodes, (places,).
        """
        return KDTree(self.points).query(places)[1]

    def reading(self, nodes: Any) -> Array:
        """Give the matrix C of thermocouples at some nodes.

        Args:
            nodes: Their indices, (sensors,).

        Returns:
            An array, (sensors, all nodes).
        """
        C = np.zeros((len(nodes), len(self.points)))
        C[np.arange(len(nodes)), nodes] = 1
        return C

    def heater(self, place: Any, width: float = 0.004) -> Array:
        """Give a further column for G: 1 W/m, spread like a Gaussian around a place.

        Args:
            place: The point (x, y).
            width: The Gaussian's standard deviation.

        Returns:
            The load on each node, (nodes,).
        """
        squares = np.sum((self.points - place) ** 2, axis=1)
        load = self.E @ np.exp((squares.min() - squares) / (2 * positive("width", width) ** 2))
        return load / load.sum()


def mesh(spacing: float = 0.0011) -> MeshTri:
    """Cover the stator with triangles.

    Args:
        spacing: About the length of their sides, from 0.0002 to 0.004.

    Returns:
        A scikit-fem mesh. Its method ``refined()`` cuts each triangle into four, and keeps the old
        nodes first.

    Raises:
        ValueError: If the spacing is outside that range.

    Example:
        >>> from rkf.systems import stator
        >>> coarse = stator.mesh(0.004)
        >>> coarse.refined().nelements // coarse.nelements
        4
    """
    if not 0.0002 <= spacing <= 0.004:
        raise ValueError(
            f"spacing is {spacing} m; expected 0.0002 to 0.004, which is the width of a fin"
        )
    loops = outline()
    edge = np.concatenate([_divide(loop, spacing) for loop in loops])
    count = int(0.13 / spacing)
    i, j = np.mgrid[-count : count + 1, -2 * count : 2 * count + 1].reshape(2, -1)
    # Off centre, so that a node and its mirror image are never exactly as good as each other.
    lattice = spacing * (i + 0.2 + j % 2 / 2 + 1j * j * np.sqrt(0.75))
    lattice = lattice[_inside(lattice, loops)]
    # With no node this close to the outline, Delaunay's triangles do not cross it.
    clear = KDTree(_pairs(edge)).query(_pairs(lattice))[0] > 0.72 * spacing
    nodes = np.concatenate([edge, lattice[clear]])
    triangles = Delaunay(_pairs(nodes)).simplices
    a, b, c = nodes[triangles].T
    flat = np.abs(((b - a).conj() * (c - a)).imag) < 1e-6 * spacing**2  # along a straight side
    triangles = triangles[_inside((a + b + c) / 3, loops) & ~flat]
    return MeshTri(_pairs(nodes).T.copy(), triangles.T.copy())


def assemble(mesh: MeshTri) -> Part:
    """Build the finite-element matrices on a mesh of the stator.

    Args:
        mesh: What `mesh` gave, perhaps refined.

    Returns:
        The `Part`.

    Example:
        >>> from rkf.systems import stator
        >>> stator.assemble(stator.mesh(0.004)).G.shape[1]  # one column for each tooth
        12
    """
    inside, surface = Basis(mesh, ElementTriP1()), FacetBasis(mesh, ElementTriP1())
    mass = BilinearForm(lambda u, v, _: CAPACITY * u * v)
    conduction = BilinearForm(lambda u, v, _: CONDUCTIVITY * dot(grad(u), grad(v)))
    cooling = BilinearForm(lambda u, v, at: transfer(at.x) * u * v)
    E = mass.assemble(inside)
    A = -conduction.assemble(inside) - cooling.assemble(surface)

    # A hat's integral over a triangle is a third of its area.
    centres = np.array([1, 1j]) @ mesh.p[:, mesh.t].mean(axis=1)
    tooth = np.floor(np.angle(centres) * TEETH / (2 * np.pi)).astype(int) % TEETH
    G = np.zeros((mesh.nvertices, TEETH))
    np.add.at(G, (mesh.t, tooth), inside.dx.sum(axis=1) / 3 * (np.abs(centres) < SLOT))
    return Part(mesh.p.T, mesh.t.T, sparse.csc_array(E), sparse.csc_array(A), G / G.sum(axis=0))


def transfer(place: Array) -> Array:
    """Give the heat-transfer coefficient at points of the surface. The inside is insulated.

    Args:
        place: Their coordinates, with x and y along the first axis: (2,) or (2, points).

    Returns:
        The coefficient at each, in W/(m² K).

    Example:
        >>> from rkf.systems import stator
        >>> print(stator.transfer([stator.RIM, 0]), stator.transfer([stator.BORE, 0]))
        60.0 0.0
    """
    x, y = np.asarray(place)
    return np.where(np.isclose(y, SOLE), TO_BED, TO_AIR * (np.hypot(x, y) > (SLOT + RIM) / 2))


def outline() -> list[Array]:
    """Give the shape of the stator.

    Returns:
        The corners of the outer and of the inner boundary, each as a vector of numbers x + iy.

    Example:
        >>> from rkf.systems import stator
        >>> outer, inner = stator.outline()
        >>> print(np.abs(inner).min().round(3))  # the bore
        0.045
    """

    def at(radius: float, offset: float = 0) -> complex:
        """The point of a circle that lies ``offset`` above the positive x axis."""
        return complex(np.sqrt(radius**2 - offset**2), offset)

    def turn(degrees: Any) -> Any:
        return np.exp(1j * np.radians(degrees))

    fin = [at(RIM, -0.0028), at(FIN, -0.002), at(FIN, 0.002), at(RIM, 0.0028)]
    foot = [0.045 + SOLE * 1j, 0.105 + SOLE * 1j, 0.105 - 0.112j, 0.074 - 0.110j]
    right = np.concatenate(
        [
            RIM * turn(np.arange(-87.5, -65, 5)),
            foot,
            [RIM * turn(-49)],
            np.outer(turn(np.arange(-40, 71, 10)), fin).ravel(),
            [1j * at(RIM, -0.022), 0.022 + 0.108j],  # the seat of the terminal box
        ]
    )
    half = np.array([at(SLOT, -0.013), at(SLOT, -0.0065), at(0.053, -0.0065), at(0.049, -0.0105)])
    face = [at(BORE, offset) for offset in np.linspace(-0.0096, 0.0096, 5)]
    tooth = np.concatenate([[SLOT * turn(-180 / TEETH)], half, face, half[::-1].conj()])
    inner = np.outer(turn((np.arange(TEETH) + 0.5) * 360 / TEETH), tooth).ravel()
    return [np.concatenate([right, -right[::-1].conj()]), inner]


def _sides(loop: Array) -> list[tuple[complex, complex]]:
    return list(pairwise([*loop, loop[0]]))


def _divide(loop: Array, spacing: float) -> Array:
    """Points along a polygon, its corners among them, at most ``spacing`` apart."""
    pieces = [(a, b, int(np.ceil(abs(b - a) / spacing - 1e-9))) for a, b in _sides(loop)]
    return np.concatenate([np.linspace(a, b, count, endpoint=False) for a, b, count in pieces])


def _inside(points: Array, loops: list[Array]) -> Any:
    """Whether a ray from each point to the right crosses the outline an odd number of times."""
    x, y, odd = points.real.copy(), points.imag.copy(), np.zeros(len(points), dtype=bool)
    for a, b in (side for loop in loops for side in _sides(loop)):
        level = np.flatnonzero((a.imag > y) != (b.imag > y))
        odd[level] ^= x[level] < a.real + (y[level] - a.imag) * (b - a).real / (b - a).imag
    return odd


def _pairs(points: Array) -> Array:
    return np.column_stack([points.real, points.imag])
