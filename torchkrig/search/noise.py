"""Telling noise from roughness.

A model fitted to few points takes any fine detail for noise. Two evaluations a hair apart settle
it: a deterministic function gives both the same value.
"""

import numpy as np
from scipy.spatial import KDTree

SUSPECT = 0.02
"""An inferred noise above this share of the outputs' deviation is worth one evaluation to check."""

HAIR = 2e-6


def twins(U: np.ndarray) -> np.ndarray:
    """The pairs of rows that are a hair apart or less, ``k x 2``."""
    return KDTree(U).query_pairs(2 * HAIR, output_type="ndarray")


def _differ(Y: np.ndarray, pairs: np.ndarray, least: np.ndarray) -> np.ndarray:
    """For each output, whether at least half of the pairs differ by more than ``least``."""
    return (abs(Y[pairs[:, 0]] - Y[pairs[:, 1]]) > least).mean(0) >= 0.5


def could_be_noisy(U: np.ndarray, Y: np.ndarray) -> bool:
    """Whether twins differ or, if there are none, there is enough data to go by."""
    if len(pairs := twins(U)):
        return bool(_differ(Y, pairs, 1e-4 * Y.std(0)).any())
    return len(U) >= max(20, 8 * U.shape[1])


def is_noisy(U: np.ndarray, Y: np.ndarray, working: np.ndarray, inferred: np.ndarray) -> bool:
    """Whether any output is noisy, given the ``inferred`` deviation of each one's working noise."""
    suspect = inferred > SUSPECT / 4
    if not suspect.any() or not could_be_noisy(U, Y):
        return False
    if len(pairs := twins(U)):
        return bool((suspect & _differ(working, pairs, 0.02 * inferred)).any())
    return bool((inferred > 5 * SUSPECT).any())
