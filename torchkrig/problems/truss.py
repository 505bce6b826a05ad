"""Sizing the bars of a cantilever truss, analysed by the direct stiffness method."""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

_MODULUS = 210e9  # Pa, steel
_DENSITY = 7850.0  # kg/m³
_LOAD = 50e3  # N, downwards at the tip
_CM2 = 1e-4


class Response(NamedTuple):
    """How a truss carries its load."""

    deflection: float  # of the loaded node, in mm
    stresses: np.ndarray  # in each bar, in MPa; tension is positive


class Truss:
    """A cantilever of square, cross-braced bays, fixed to a wall and loaded at its tip.

    Each bay is 1 m wide and has five bars, and each input is a bar's area in cm². Called with the
    areas, it returns the compliance in joules, after scaling them to the fixed ``volume``.
    """

    def __init__(self, bays: int = 9):
        self.nodes = np.array([(x, y) for x in range(bays + 1) for y in (0, 1)], dtype=float)
        pattern = np.array([(0, 2), (1, 3), (0, 3), (1, 2), (2, 3)])
        self.bars = np.concatenate([pattern + 2 * bay for bay in range(bays)])
        self.bounds = [(1.0, 50.0)] * len(self.bars)
        spans = self.nodes[self.bars[:, 1]] - self.nodes[self.bars[:, 0]]
        self.lengths = np.linalg.norm(spans, axis=1)
        self.volume = 12.0 * self.lengths.sum()  # in cm² m: a mean area of 12 cm²

        # Row i gives the elongation of bar i from the displacements of the free nodes.
        elongation = np.zeros((len(self.bars), len(self.nodes), 2))
        rows = np.arange(len(self.bars))
        elongation[rows, self.bars[:, 1]] = spans / self.lengths[:, None]
        elongation[rows, self.bars[:, 0]] = -spans / self.lengths[:, None]
        self._elongation = elongation[:, 2:].reshape(len(self.bars), -1)
        self._forces = np.zeros(self._elongation.shape[1])
        self._forces[-3] = -_LOAD

    def deform(self, rigidities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Assemble the stiffness matrix and solve for the displacements.

        From each bar's modulus times area in N (``... x bars``), return the loaded node's
        deflection in mm (``...``) and the strains (``... x bars``).
        """
        stiffness = rigidities / self.lengths
        matrix = self._elongation.T @ (stiffness[..., None] * self._elongation)
        forces = np.broadcast_to(self._forces[:, None], (*matrix.shape[:-1], 1))
        displacements = np.linalg.solve(matrix, forces)
        strains = (self._elongation @ displacements)[..., 0] / self.lengths
        return -1e3 * displacements[..., -3, 0], strains

    def analyse(self, areas: Any) -> Response:
        """The response with steel bars of these areas."""
        deflection, strains = self.deform(_MODULUS * _CM2 * np.asarray(areas))
        return Response(float(deflection), _MODULUS * strains / 1e6)

    def at_volume(self, areas: Any) -> np.ndarray:
        """The areas in the same proportions, at the fixed volume."""
        return np.asarray(areas) * self.volume / (np.asarray(areas) @ self.lengths)

    def __call__(self, areas: Any) -> float:
        return _LOAD * self.analyse(self.at_volume(areas)).deflection / 1e3

    def gradient(self, areas: Any) -> np.ndarray:
        """The compliance's exact gradient. It gives the reference optimum; no search sees it."""
        scaled = self.at_volume(areas)
        energies = (1e6 * self.analyse(scaled).stresses) ** 2 * self.lengths * _CM2 / _MODULUS
        return (energies @ scaled * self.lengths / self.volume - energies) * scaled[0] / areas[0]

    def optimum(self) -> tuple[np.ndarray, float]:
        """The best areas and their compliance. At a fixed volume the problem is convex."""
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
    """

    num_objectives = 2
    num_constraints = 10

    def __init__(self, stress_limit: float = 150.0):
        self.truss = Truss(bays=8)
        self.bounds = self.truss.bounds
        self.stress_limit = stress_limit

    def __call__(self, areas: Any) -> np.ndarray:
        deflection, stresses = self.truss.analyse(areas)
        load = np.abs(stresses).reshape(-1, 5) / self.stress_limit - 1
        mass = _DENSITY * _CM2 * (np.asarray(areas) @ self.truss.lengths)
        return np.array(
            [mass, deflection, *load[:, :2].max(1), load[:, 2:4].max(), load[:, 4].max()]
        )
