"""Every tuned constant of `emulate`. A model keeps its own policy, so retuning changes no saved one.

`python -m benchmarks.tuning` derives them again, and docs/emulate.md says what each does.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    # The output's transform: each candidate's log weight is its log likelihood over `temperature`, less
    # `held_out_weight` n log CRPS, less `bend_penalty` for each unit of its bend.
    temperature: float = 5.0
    held_out_weight: float = 0.3
    bend_penalty: float = 0.7
    proven_error: float = 3e-4  # A held-out error that lets it go on bending for one more range beyond the runs

    # The priors of the informed candidates, where they differ from a `GPModel`'s.
    lengthscale: float = 0.8  # over √d
    warp_curvature: float = 0.15  # the standard deviation of a warp's second coefficient
    log_nugget: float = -10.0
    log_projection_length: float = 1.2

    # A candidate's log weight is its log evidence times least_gain + sharpness step(levels / (levels_needed d)) / n,
    # plus burden_penalty log(1 − burden (d + 2) / n).
    least_gain: float = 0.019
    sharpness: float = 10.0
    levels_needed: float = 3.3
    burden_penalty: float = 2.8
    resolution: float = 0.01  # of a candidate's typical variance: being surer than this is an excess
    discount: float = 0.15  # the share of that excess that comes off its evidence

    # Every spread is scaled by exp(log_inflation + inflation_alone Σ weight² + inflation_scarce (d + 2) / n).
    log_inflation: float = -0.19
    inflation_alone: float = 0.43
    inflation_scarce: float = 0.47

    # Shares of the outputs' variance for what the design cannot show.
    unexplored_share: float = 5.3
    wide_gaps: float = 0.47  # at which half of that share is added
    between_levels_share: float = 0.75

    # With t the distance beyond the runs over their range, and s = t² / d^growth_decay, a spread grows by the factor
    # 1 + growth s. The ceiling on the log volatility rises by rise s, so that a growing response goes on growing.
    growth: float = 24.0
    growth_decay: float = 2.0
    rise: float = 16.0

    # Where other runs inform the wanted ones, the pooled models and those of the wanted runs alone have weights in
    # proportion to their held-out CRPS to the power −pooling_sharpness √n. The pooled variance is scaled by the mean
    # square of the held-out standardised errors, with pooling_prior_runs more errors of 1, if that is over 1.
    pooling_sharpness: float = 2.0
    pooling_prior_runs: float = 2.0

    # In the analyses, the size of each function draw's error is uncertain by a lognormal factor.
    log_error_mean: float = -0.05
    log_error_sd: float = 0.6


DEFAULT = Policy()
