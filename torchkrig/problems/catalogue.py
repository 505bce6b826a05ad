"""The truss as it would be ordered: tubes from a catalogue, in steel or aluminium."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from torchkrig.problems.truss import Truss
from torchkrig.space.inputs import Choice, Levels

_SECTIONS = (2.0, 2.5, 3.15, 4.0, 5.0, 6.3, 8.0, 10.0, 12.5, 16.0, 20.0, 25.0)  # cm²
_GROUP_IN_BAY = (0, 1, 2, 2, 3)  # of each of a bay's five bars
_SHAPE = 20 / (8 * np.pi)  # second moment over area², of a thin tube 20 walls across
_PENALTY = 2.0  # above 1, or thinning every bar would save more than it is charged
_CM2 = 1e-4


class Material(NamedTuple):
    """What a bar is made of."""

    modulus: float  # Pa
    density: float  # kg/m³
    strength: float  # the allowed stress, in Pa


class Assessment(NamedTuple):
    """A design's mass, and the share of each limit that it uses. Above 1 a limit is broken."""

    mass: np.ndarray  # kg
    deflection: np.ndarray
    bars: np.ndarray  # of each bar's strength or Euler load, whichever is nearer


class CatalogueTruss:
    """The lightest ``Truss`` that neither yields, buckles nor sags by more than 1/250 of its span.

    Called with a dict, in which ``"bar0"``, ``"bar1"``, ... are areas in cm² from ``sections``
    and each of the four ``groups`` names one of ``materials``. It returns the mass in kg, raised
    by 2% for each 1% by which a limit is broken. Four bays make 24 inputs.

    The two metals are about as stiff for their mass. Aluminium buckles later, but the catalogue
    has no tube large enough for it to match a heavy steel chord.
    """

    def __init__(self, bays: int = 4, sections: Sequence[float] = _SECTIONS):
        self.truss = Truss(bays)
        self.sections = list(sections)
        self.materials = {
            "steel": Material(210e9, 7850.0, 235e6),
            "aluminium": Material(70e9, 2700.0, 160e6),
        }
        self.bars = [f"bar{i}" for i in range(len(self.truss.bars))]
        self.groups = ["lower_chord", "upper_chord", "diagonals", "posts"]
        self.deflection_limit = 1e3 * bays / 250  # mm
        self._group_of_bar = np.tile(_GROUP_IN_BAY, bays)

    @property
    def bounds(self) -> dict[str, Any]:
        """``Levels`` for each bar and a ``Choice`` for each group."""
        sections = {bar: Levels(self.sections) for bar in self.bars}
        return sections | {group: Choice(list(self.materials)) for group in self.groups}

    def assess(self, design: Mapping[str, Any]) -> Assessment:
        """The mass and the limits apart, for a search that takes them as constraints."""
        areas = np.array([design[bar] for bar in self.bars], dtype=float)
        materials = np.array([self.materials[design[group]] for group in self.groups])
        return self._assess(areas, materials)

    def __call__(self, design: Mapping[str, Any]) -> float:
        return float(_penalised(self.assess(design)))

    def optimum(self, seed: int = 0) -> tuple[dict[str, Any], float]:
        """A reference design and its value, by differential evolution. It is not proven best."""
        sections, names = np.array(self.sections), list(self.materials)
        materials, count = np.array(list(self.materials.values())), len(self.bars)

        def values(population: np.ndarray) -> np.ndarray:
            picks = population.T.round().astype(int)
            return _penalised(self._assess(sections[picks[:, :count]], materials[picks[:, count:]]))

        ranges = [(0, len(sections) - 1)] * count + [(0, len(names) - 1)] * len(self.groups)
        best = scipy.optimize.differential_evolution(
            values,
            ranges,
            strategy="rand1bin",
            popsize=8,
            mutation=(0.3, 0.8),
            maxiter=1500,
            tol=0,
            seed=seed,
            polish=False,
            integrality=True,
            vectorized=True,
            updating="deferred",
        )
        picks = best.x.round().astype(int)
        chosen = [self.sections[i] for i in picks[:count]] + [names[i] for i in picks[count:]]
        design = dict(zip(self.bars + self.groups, chosen, strict=True))
        return design, self(design)

    def _assess(self, areas: np.ndarray, materials: np.ndarray) -> Assessment:
        """Designs in a batch: ``areas`` is ``... x bars``, ``materials`` ``... x groups x 3``."""
        modulus, density, strength = np.moveaxis(materials[..., self._group_of_bar, :], -1, 0)
        areas, lengths = _CM2 * areas, self.truss.lengths
        deflection, strains = self.truss.deform(modulus * areas)
        buckling_strain = np.pi**2 * _SHAPE * areas / lengths**2
        used = np.maximum(np.abs(strains) * modulus / strength, -strains / buckling_strain)
        return Assessment((density * areas) @ lengths, deflection / self.deflection_limit, used)


def _penalised(design: Assessment) -> np.ndarray:
    excess = np.maximum(design.deflection - 1, 0) + np.maximum(design.bars - 1, 0).sum(-1)
    return design.mass * (1 + _PENALTY * excess)
