"""Every tuned constant of `emulate`. A model keeps its own policy, so retuning changes no saved one."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    # With t the distance beyond the runs over their range, a spread grows by the factor 1 + growth t², and the ceiling
    # on the log volatility rises by rise t², so that a growing response goes on growing.
    growth: float = 24.0
    rise: float = 16.0

    # In the analyses, the size of each function draw's error is uncertain by a lognormal factor.
    log_error_mean: float = -0.05
    log_error_sd: float = 0.6
