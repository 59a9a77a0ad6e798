"""Fixed points at which to sample the unit cube."""

from functools import lru_cache

from numpy import ndarray
from scipy.stats import qmc


@lru_cache(maxsize=32)
def probes(count: int, inputs: int) -> ndarray:
    """[count, inputs], from a scrambled Sobol' sequence. Callers share the array, and must not change it."""
    return qmc.Sobol(inputs, rng=0).random(count)
