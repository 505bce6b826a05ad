"""The truss as it would be ordered: tubes from a catalogue, in steel or aluminium.

It is a problem of levels and choices, built on the analysis of ``Truss``.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from torchkrig.problems.truss import M2_PER_CM2, MM_PER_M, Truss
from torchkrig.space.inputs import Choice, Levels

_SECTIONS = (2.0, 2.5, 3.15, 4.0, 5.0, 6.3, 8.0, 10.0, 12.5, 16.0, 20.0, 25.0)  # cm²
_GROUP_IN_BAY = (0, 1, 2, 2, 3)  # the index in ``groups`` of each of a bay's five bars
_SPAN_OVER_DEFLECTION = 250
# The second moment over the squared area, for a thin tube whose diameter is 20 times its wall.
_SHAPE_FACTOR = 20 / (8 * np.pi)
_PENALTY = 2.0  # It is above 1, or thinning every bar would save more than it is charged.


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

    Args:
        bays: How many bays there are, each with five bars.
        sections: The catalogue's areas, in cm².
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
        self.deflection_limit = MM_PER_M * bays / _SPAN_OVER_DEFLECTION  # A bay is 1 m wide.
        self._group_of_bar = np.tile(_GROUP_IN_BAY, bays)

    @property
    def bounds(self) -> dict[str, Any]:
        """The inputs for ``minimize``: ``Levels`` for each bar and a ``Choice`` for each group."""
        sections = {bar: Levels(self.sections) for bar in self.bars}
        materials = {group: Choice(list(self.materials)) for group in self.groups}
        return sections | materials

    def assess(self, design: Mapping[str, Any]) -> Assessment:
        """Assess a design, for a search that takes the limits as constraints.

        Args:
            design: The area of each bar and the material of each group, by name.

        Returns:
            Its mass, and the share of each limit that it uses.
        """
        areas = np.array([design[bar] for bar in self.bars], dtype=float)
        materials = np.array([self.materials[design[group]] for group in self.groups])
        return self._assess(areas, materials)

    def __call__(self, design: Mapping[str, Any]) -> float:
        """Return the design's mass in kg, with the penalty for any broken limit."""
        return float(_penalised_mass(self.assess(design)))

    def optimum(self, seed: int = 0) -> tuple[dict[str, Any], float]:
        """Find a reference design by differential evolution. It is not proven best.

        Args:
            seed: The seed of the evolution.

        Returns:
            The design and its value.
        """
        sections = np.array(self.sections)
        materials = np.array(list(self.materials.values()))
        num_bars = len(self.bars)

        # A member of the population is an index of a section for each bar, and then an index of a
        # material for each group. SciPy passes the members as columns.
        def objective(population: np.ndarray) -> np.ndarray:
            indices = population.T.round().astype(int)
            areas = sections[indices[:, :num_bars]]
            properties = materials[indices[:, num_bars:]]
            return _penalised_mass(self._assess(areas, properties))

        section_ranges = [(0, len(sections) - 1)] * num_bars
        material_ranges = [(0, len(materials) - 1)] * len(self.groups)
        best = scipy.optimize.differential_evolution(
            objective,
            section_ranges + material_ranges,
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
        design = self._design_at(best.x.round().astype(int))
        return design, self(design)

    def _design_at(self, indices: np.ndarray) -> dict[str, Any]:
        """Return the design with these indices of the bars' sections and the groups' materials."""
        num_bars = len(self.bars)
        material_names = list(self.materials)
        design: dict[str, Any] = {}
        for bar, index in zip(self.bars, indices[:num_bars], strict=True):
            design[bar] = self.sections[index]
        for group, index in zip(self.groups, indices[num_bars:], strict=True):
            design[group] = material_names[index]
        return design

    def _assess(self, areas: np.ndarray, materials: np.ndarray) -> Assessment:
        """Assess a batch of designs.

        Args:
            areas: Each bar's area in cm², ``... x bars``.
            materials: The fields of each group's ``Material``, ``... x groups x 3``.
        """
        bar_materials = materials[..., self._group_of_bar, :]
        modulus, density, strength = np.moveaxis(bar_materials, source=-1, destination=0)
        areas = M2_PER_CM2 * areas
        lengths = self.truss.lengths
        deflection, strains = self.truss.deform(modulus * areas)

        share_of_strength = np.abs(strains) * modulus / strength
        buckling_strain = np.pi**2 * _SHAPE_FACTOR * areas / lengths**2  # at Euler's load
        share_of_buckling = -strains / buckling_strain
        return Assessment(
            mass=(density * areas) @ lengths,
            deflection=deflection / self.deflection_limit,
            bars=np.maximum(share_of_strength, share_of_buckling),
        )


def _penalised_mass(assessment: Assessment) -> np.ndarray:
    deflection_excess = np.maximum(assessment.deflection - 1, 0)
    bar_excess = np.maximum(assessment.bars - 1, 0).sum(axis=-1)
    return assessment.mass * (1 + _PENALTY * (deflection_excess + bar_excess))
