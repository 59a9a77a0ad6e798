"""The choice of how θ is estimated."""

from dataclasses import dataclass

from torchshp.data import require_flag

_STATIONARY = ("posterior", "reml", "ml", "cross_validation", "variogram")
_LATENT = ("posterior", "importance")


@dataclass(frozen=True)
class Estimator:
    """How a model is fitted. Where a model takes one, a method's name alone will do.

    For an `SHPModel`, "published" stands for `Estimator("importance", full_rank=True, moment_variance=True)`, the
    estimator of Wang et al. (2008).

    Attributes:
        method: "posterior" maximises the restricted likelihood times the priors. The others use no prior. For a
            `GPModel`: "reml", the restricted likelihood; "ml", the profile likelihood; "cross_validation", the
            leave-one-out squared error; "variogram", a fit to Cressie's robust variogram, which is isotropic. Those
            last two take the trend by ordinary least squares. For an `SHPModel`: "importance", the importance-sampled
            likelihood.
        interpolate: Add the nugget's residuals back by inverse distance weighting, so that the mean passes through
            every run.
        full_rank: SHP only. The latent has a value of its own at every run, and only its mode comes from the knots.
        moment_variance: SHP only. σ² is the sample variance during the search, and the moment estimate afterwards.
    """

    method: str = "posterior"
    interpolate: bool = False
    full_rank: bool = False
    moment_variance: bool = False

    def __post_init__(self) -> None:
        for name in ("interpolate", "full_rank", "moment_variance"):
            require_flag(getattr(self, name), name)

    @classmethod
    def of(cls, choice: "str | Estimator", *, latent: bool) -> "Estimator":
        """Check a choice for a model with or without a latent."""
        if latent and choice == "published":
            return cls("importance", full_rank=True, moment_variance=True)
        estimator = choice if isinstance(choice, cls) else cls(str(choice))
        methods = _LATENT if latent else _STATIONARY
        if estimator.method not in methods:
            names = ", ".join(methods + ("published",) * latent)
            raise ValueError(f"Unknown estimator {estimator.method!r} for this model. Use one of {names}.")
        if not latent and (estimator.full_rank or estimator.moment_variance):
            raise ValueError("full_rank and moment_variance concern the latent. Use an SHPModel, or leave them out.")
        return estimator

    @property
    def is_plain(self) -> bool:
        """Whether θ is estimated as by default. `interpolate` concerns predictions alone."""
        return self == Estimator(interpolate=self.interpolate)

    @property
    def least_squares(self) -> bool:
        """Whether the trend is taken by ordinary least squares, and θ from what that leaves."""
        return self.method in ("cross_validation", "variogram")
