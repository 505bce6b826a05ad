"""The problems and scores of the studies of calibration and of designs."""

import numpy as np
import pytest

from benchmarks.peers.vectors import improve, scipy_least_squares
from benchmarks.problems import calibrations, designs
from benchmarks.studies.search.calibration import scores
from benchmarks.studies.search.designs import progress


def test_the_tracer_without_a_generator_is_the_mean_of_its_random_runs():
    simulate = calibrations.tracer()
    u = np.array([0.7, 0.3, 0.5, 0.4])
    rng = np.random.default_rng(0)
    runs = np.array([simulate(u, rng) for _ in range(200)])
    assert runs.std(axis=0).max() > 5e-3
    np.testing.assert_allclose(runs.mean(axis=0), simulate(u), atol=2e-3)


def test_a_fit_is_scored_by_its_answer_and_by_its_first_good_point():
    calibration = calibrations.Calibration("film6", seed=0)
    for point in np.zeros(6), np.ones(6), calibration.truth:
        calibration(point)
    assert scores(calibration, calibration.truth, budget=3) == {"misfit": 1, "evaluations": 3}
    assert scores(calibration, calibration.truth, budget=2)["evaluations"] == 4


def test_only_feasible_improvements_are_progress():
    outputs = np.array([[10, -1], [2, 0.5], [8, 5e-4], [9, -1], [5, 0]])
    assert progress(outputs, first_cost=10) == {"at": [3, 5], "gains": [2, 5]}


def test_finite_differences_count_against_the_budget():
    calibration = calibrations.Calibration("film6", seed=0)
    scipy_least_squares(calibration, d=6, budget=10, noisy=False, seed=0)
    assert len(calibration.points) == 10
    outputs = improve("SLSQP", designs.simulator("beam20"), designs.baseline("beam20", 0), 25)
    assert outputs.shape == (25, 22)


@pytest.mark.parametrize("u", [0.2, 0.9])
def test_a_beam_of_one_section_bends_as_the_textbook_says(u):
    width = 1 + 5 * u
    height = 20 + 50 * u
    deflection = 4 * 5e4 * 500**3 / (2e7 * width * height**3)
    assert designs.beam(10)(np.full(20, u))[-1] == pytest.approx(deflection / 2.7 - 1)
