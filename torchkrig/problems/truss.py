"""Sizing the bars of a cantilever truss, analysed by the direct stiffness method.

``Truss`` is the demo's problem, with one objective and a known optimum. ``TrussTradeoff`` and the
catalogue's truss use its analysis.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

_MODULUS = 210e9  # Pa, steel
_DENSITY = 7850.0  # kg/m³
_LOAD = 50e3  # N, downwards at the tip
_MEAN_AREA = 12.0  # cm², which sets the fixed volume
_AREA_BOUNDS = (1.0, 50.0)  # cm²

M2_PER_CM2 = 1e-4
MM_PER_M = 1e3
_PA_PER_MPA = 1e6

# The two nodes of each bar of the first bay. Even nodes are at the bottom, and odd ones at the top.
_BARS_OF_BAY = (
    (0, 2),  # the lower chord
    (1, 3),  # the upper chord
    (0, 3),  # the rising diagonal
    (1, 2),  # the falling diagonal
    (2, 3),  # the post
)
_WALL_NODES = 2  # The first nodes are fixed.
# The free nodes' displacements are x, y, x, y, ... This is the y of the last lower node.
_LOADED_DISPLACEMENT = -3


class Response(NamedTuple):
    """How a truss carries its load."""

    deflection: float  # of the loaded node, in mm
    stresses: np.ndarray  # in each bar, in MPa; tension is positive


class Truss:
    """A cantilever of square, cross-braced bays, fixed to a wall and loaded at its tip.

    Each bay is 1 m wide and has five bars, and each input is a bar's area in cm². Called with the
    areas, it returns the compliance in joules, after scaling them to the fixed ``volume``.

    Args:
        bays: How many bays there are.

    Attributes:
        nodes: The joints' positions in m, ``nodes x 2``.
        bars: The indices of each bar's two nodes, ``bars x 2``.
        lengths: Each bar's length in m.
        bounds: The least and the greatest area of each bar.
        volume: The volume of all the bars, in cm² m.
    """

    def __init__(self, bays: int = 9):
        self.nodes = np.array([(x, y) for x in range(bays + 1) for y in (0, 1)], dtype=float)
        first_bay = np.array(_BARS_OF_BAY)
        self.bars = np.concatenate([first_bay + 2 * bay for bay in range(bays)])
        self.bounds = [_AREA_BOUNDS] * len(self.bars)
        starts, ends = self.bars.T
        spans = self.nodes[ends] - self.nodes[starts]
        self.lengths = np.linalg.norm(spans, axis=1)
        self.volume = _MEAN_AREA * self.lengths.sum()

        # Row i gives the elongation of bar i from the displacements of the free nodes.
        directions = spans / self.lengths[:, None]
        elongation = np.zeros((len(self.bars), len(self.nodes), 2))
        rows = np.arange(len(self.bars))
        elongation[rows, ends] = directions
        elongation[rows, starts] = -directions
        self._elongation = elongation[:, _WALL_NODES:].reshape(len(self.bars), -1)
        self._forces = np.zeros(self._elongation.shape[1])
        self._forces[_LOADED_DISPLACEMENT] = -_LOAD

    def deform(self, rigidities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Assemble the stiffness matrix and solve for the displacements, for a batch of designs.

        Args:
            rigidities: Each bar's modulus times its area in N, ``... x bars``.

        Returns:
            The loaded node's deflection in mm, ``...``, and the strains, ``... x bars``.
        """
        bar_stiffness = rigidities / self.lengths
        stiffness = self._elongation.T @ (bar_stiffness[..., None] * self._elongation)
        forces = np.broadcast_to(self._forces[:, None], (*stiffness.shape[:-1], 1))
        displacements = np.linalg.solve(stiffness, forces)
        strains = (self._elongation @ displacements)[..., 0] / self.lengths
        deflection = -MM_PER_M * displacements[..., _LOADED_DISPLACEMENT, 0]
        return deflection, strains

    def analyse(self, areas: Any) -> Response:
        """Return the deflection and the stresses with steel bars of these areas, in cm²."""
        deflection, strains = self.deform(_MODULUS * M2_PER_CM2 * np.asarray(areas))
        return Response(float(deflection), stresses=_MODULUS * strains / _PA_PER_MPA)

    def at_volume(self, areas: Any) -> np.ndarray:
        """Return areas in the same proportions that have the fixed volume."""
        areas = np.asarray(areas)
        return areas * self.volume / (areas @ self.lengths)

    def __call__(self, areas: Any) -> float:
        """Return the compliance in J: the load times its deflection, at the fixed volume."""
        deflection = self.analyse(self.at_volume(areas)).deflection
        return _LOAD * deflection / MM_PER_M

    def gradient(self, areas: Any) -> np.ndarray:
        """Return the compliance's exact gradient in the areas, from which ``optimum`` is found."""
        scaled = self.at_volume(areas)
        stresses = _PA_PER_MPA * self.analyse(scaled).stresses
        # The compliance falls at these rates as each scaled area grows.
        gains = stresses**2 * self.lengths * M2_PER_CM2 / _MODULUS
        # At a fixed volume, what one bar gets is taken from all in proportion.
        losses = gains @ scaled * self.lengths / self.volume
        # The last factor is the ratio of the scaled areas to the given ones.
        return (losses - gains) * scaled[0] / areas[0]

    def optimum(self) -> tuple[np.ndarray, float]:
        """Return the best areas and their compliance. At a fixed volume the problem is convex."""
        start = np.mean(self.bounds, axis=1)
        options = {"ftol": 1e-14, "gtol": 1e-10, "maxiter": 5000}
        best = scipy.optimize.minimize(
            self, start, jac=self.gradient, bounds=self.bounds, options=options
        )
        return best.x, float(best.fun)


class TrussTradeoff:
    """The truss with two objectives and ten constraints, the shape of Appriou's application.

    Forty areas give the mass in kg, the tip's deflection in mm, and ten stress constraints: one
    for the chords of each of the eight bays, one for the diagonals and one for the posts.

    Args:
        stress_limit: The allowed stress in MPa, in tension or compression.
    """

    num_objectives = 2
    num_constraints = 10

    def __init__(self, stress_limit: float = 150.0):
        self.truss = Truss(bays=8)
        self.bounds = self.truss.bounds
        self.stress_limit = stress_limit

    def __call__(self, areas: Any) -> np.ndarray:
        """Return the two objectives and then the ten constraints, which hold at ``<= 0``."""
        deflection, stresses = self.truss.analyse(areas)
        mass = _DENSITY * M2_PER_CM2 * (np.asarray(areas) @ self.truss.lengths)
        stresses_by_bay = np.abs(stresses).reshape(-1, len(_BARS_OF_BAY))
        excess = stresses_by_bay / self.stress_limit - 1
        chords = excess[:, :2].max(axis=1)
        diagonals = excess[:, 2:4].max()
        posts = excess[:, 4].max()
        return np.array([mass, deflection, *chords, diagonals, posts])
