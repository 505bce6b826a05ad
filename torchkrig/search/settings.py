"""Every tuned number of the search. None of them is public; benchmarks vary them."""

import math
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Gains and noise are in deviations of the outputs, and lengths in sides of the box."""

    # The design
    central_points: int = 10
    baseline_radius: float = 0.15  # of the design around x0
    design_share: float = 1 / 3  # of the budget, at most
    smallest_design: int = 3
    largest_design: int = 50  # where there is no budget

    # When the model is fitted again. The evaluations pass through stages of growing length.
    stage_growth: float = 1.12
    stage_offset: int = 4  # keeps the first stages from being single steps
    stages_per_review: int = 2  # at which the warp is chosen and the hypotheses are explored
    most_rows: int = 2_000  # that a model is fitted to

    # Warps
    warp_offsets: tuple[float, ...] = (math.inf, 1.0, 0.2, 0.03, -1.0, -0.2)
    warp_penalty: float = 1.0  # nats of evidence by which a warp must beat no warp
    fewest_rows_to_warp: int = 5
    most_rows_to_warp: int = 300
    warp_steps: int = 8  # of Newton's method, for each candidate
    warp_spread: float = 1.5  # of the log rates in the prior that judges the candidates

    # The default trust region
    first_side: float = 0.8
    smallest_side: float = 2.0**-7
    largest_side: float = 1.6
    side_growth: float = 1.5
    failures_to_shrink: int = 3
    longest_stretch: float = 4.0  # of a side, by its lengthscale
    global_period: int = 5  # One step in so many is global.
    gain_per_roughness: float = 0.7

    # Leaps. A run stalls if its last steps gained only a share of the gap to its median value.
    stall_steps: int = 8
    stall_gain: float = 0.01
    leap_lengthscale: float = 1.2  # The median one is at most this.
    leap_inputs: float = 1.5
    shortest_leap: float = 0.25
    survey_roughness: float = 1e-3  # the most

    # The finish
    smooth: float = 0.02  # the most roughness
    local_rows_per_input: float = 1.5  # at the least
    spare_local_rows: int = 10
    most_local_rows: int = 120
    local_error: float = 0.3  # the most leave-one-out error, over the values' differences
    failures_to_sidestep: int = 2
    sidestep: float = 0.5  # of the step

    # Descents on a model of a vector
    most_constraints: int = 8  # that get a model each
    vector_design_share: float = 0.3  # of the number of inputs
    vector_rows_per_input: int = 4
    vector_lengthscales: tuple[float, ...] = (30.0, 8.0, 2.5, 1.0)
    vector_nuggets: tuple[float, ...] = (0.0, 1e-6, 1e-3)  # with noise or constraints
    least_sensitivity: float = 1e-2  # of the largest eigenvalue of JᵀJ
    sensitivity_power: float = 0.25  # by which an eigenvalue stretches its direction
    brake: float = 0.2  # A step of a radius in each input costs this share of the residuals' norm.
    least_sidestep: float = 0.3  # of the radius
    caution: float = 0.5  # deviations inside each constraint

    # Their model, if there are gradients
    most_slopes: int = 360
    sloped_rows: tuple[int, int] = (3, 20)  # the fewest and the most
    sloped_lengthscales: tuple[float, ...] = (2.0, 5.0, 15.0)
    farthest_slopes: float = 20.0  # in distances of the third nearest row
    slope_errors: tuple[float, ...] = (0.0, 0.03, 0.2)

    # Their radius
    first_radius: float = 0.2
    largest_radius: float = 0.4
    smallest_radius: float = 1e-9
    radius_growth: float = 1.5  # times the last step that gained
    radius_decay: float = 0.5
    gentle_decay: float = 0.8  # with gradients or constraints, where the next step mends a failure

    # Their price of a violation
    mended: float = 0.5  # A step that leaves this share of a violation must count as a gain.
    price_growth: float = 1.5
    price_decay: float = 0.9

    # Their end
    patience: int = 3  # steps, and more for each input
    patience_per_input: float = 0.5
    spent_gain: float = 3e-3
    spent_radius: float = 0.01  # under constraints

    # Cheaper levels: their link. A hope is in standard errors of its correlation.
    fewest_pairs: int = 4
    best_to_pair: int = 10  # of the points that only the dearer level has
    link_lengthscales: tuple[float, ...] = (8.0, 2.5, 1.0)
    link_nuggets: tuple[float, ...] = (1e-4, 1e-2, 0.3)  # with noise
    fewest_pairs_to_drop: int = 6
    hope_to_keep: float = 1.0

    # Their share of the budget
    first_stage: int = 30  # runs of the truth
    hope_to_pay: float = 0.5
    cheap_discount: float = 0.4  # of their worth, since no number of cheap runs shows their bias
    side_after_cheap: float = 0.35  # the first of the truth's own trust region

    # Their rounds, each of which ends in a promotion
    longest_first_round: int = 30
    round_growth: float = 2.0
    most_growths: int = 5
    round_patience: int = 4  # runs, and one more for each input

    # Noise
    suspect_noise: float = 0.02
    steps_before_noise_check: int = 6
    steps_before_repeat: int = 16  # where there is no twin. A lost step costs least when late.
    twin_distance: float = 2e-6
    rounding: float = 1e-4  # of the outputs' spread: two values that are closer are the same

    # Penalties lie beyond a gap of so many ranges of the ordinary values.
    repeated_penalty_gap: float = 5.0
    alike_penalty_gap: float = 1e2
    varied_penalty_gap: float = 1e5
    large_penalty: float = 1e5
    ordinary_extent: float = 0.2  # of the inputs' ranges, over which the ordinary values lie

    # Failures
    failure_refit_period: int = 8
    failure_weight: float = 5.0
    safe_label: float = -0.3  # below 0, since a failure teaches less than a success does

    # The criterion
    resolution: float = 3e-5  # a few times the root of the smallest nugget
    least_margin: float = 3e-4
    baseline_points: int = 24  # for each objective; the rest have no chance of being the best

    # Its maximiser
    best_points: int = 3  # around which starts are drawn
    raw_samples: int = 96  # of each kind: uniform, and near the best points
    raw_discrete_samples: int = 256
    restarts: int = 4  # from each kind
    # More steps on a plain log EI help a little on smooth functions of many inputs, and harm
    # rough ones. Constraints make narrow ridges, and the optimum is at the far end of one.
    plain_ascent_steps: int = 4
    ascent_steps: int = 15
    ridge_ascent_steps: int = 50
    failure_ascent_steps: int = 8  # at least
    ascent_tolerance: float = 1e-2
