"""What is known of the noise in the runs. There is a class for each kind."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike


@dataclass(frozen=True)
class Noise:
    """None: the simulator repeats itself. The last two dimensions of each tensor belong to one member."""

    word: ClassVar[str | None] = None  # what `noise=` takes to ask for it
    is_present: ClassVar[bool] = False
    is_known: ClassVar[bool] = False
    varies: ClassVar[bool] = False

    sites: Tensor | None = None  # [..., 3, s]: normal observations that stand for censored or replicated runs
    site: Tensor | None = None  # [..., 1, n]: each run's site, if replicates share one

    @staticmethod
    def of(noise: "Noise | ArrayLike | str | None", mask: Tensor, index: Any) -> "Noise":
        """From what a model was given for the runs that `mask`, [..., n], marks."""
        if noise is None or isinstance(noise, Noise):
            return noise or Noise()
        if not isinstance(noise, str | bool):
            return KnownNoise(given=data.as_noise(noise, mask, index)[..., None, :])
        for kind in KINDS:
            if noise == kind.word:
                return kind()
        words = ", ".join(f'"{kind.word}"' for kind in KINDS)
        raise ValueError(f"noise must be {words}, or variances in the units of y squared; got {noise!r}.")

    @property
    def variances(self) -> Tensor | None:
        """[..., n], in the units of y squared, if they were given."""
        return None

    @property
    def awaits_sites(self) -> bool:
        """Whether it is yet to be learnt from any replicates."""
        return False

    def tensors(self) -> dict[str, Tensor]:
        """What was worked out from the runs, under the names that a file gives it."""
        return {name: value for name in ("sites", "site") if (value := getattr(self, name)) is not None}

    def restored(self, tensors: Mapping[str, Tensor]) -> Self:
        """With those tensors in place of its own."""
        return replace(self, sites=tensors.get("sites"), site=tensors.get("site"))

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self.restored({name: function(value) for name, value in self.tensors().items()})

    def without_sites(self) -> Self:
        return self.restored({})

    def run_by_run(self) -> Self:
        """With each replicate as an observation of its own, where that is possible."""
        return self

    def of_other_runs(self, variances: ArrayLike | None, mask: Tensor, index: Any) -> "Noise":
        """The same kind, for runs with those `variances`."""
        if self.is_known != (variances is not None) or isinstance(variances, str):
            raise ValueError("Give the new runs' `noise` variances if the model was given its own, and not otherwise.")
        return Noise.of(variances, mask, index) if self.is_known else self.without_sites()


@dataclass(frozen=True, kw_only=True)
class KnownNoise(Noise):
    is_present: ClassVar[bool] = True
    is_known: ClassVar[bool] = True

    given: Tensor  # [..., 1, n]

    @property
    def variances(self) -> Tensor:
        return self.given[..., 0, :]

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(super().map(function), given=function(self.given))


@dataclass(frozen=True)
class EstimatedNoise(Noise):
    """One unknown variance."""

    word: ClassVar[str | None] = "estimate"
    is_present: ClassVar[bool] = True

    merges: bool = True  # Whether replicates may share a site

    @property
    def awaits_sites(self) -> bool:
        return self.merges and self.sites is None

    def run_by_run(self) -> Self:
        return self if self.site is None and not self.merges else replace(self.without_sites(), merges=False)


@dataclass(frozen=True)
class VaryingNoise(Noise):
    """An unknown variance that depends on the inputs."""

    word: ClassVar[str | None] = "varying"
    is_present: ClassVar[bool] = True
    varies: ClassVar[bool] = True

    log_variance: Mapping[str, Tensor] = field(default_factory=dict)  # The fields of a `LogNoise`, once it is learnt

    @property
    def awaits_sites(self) -> bool:
        return self.sites is None

    def tensors(self) -> dict[str, Tensor]:
        return super().tensors() | {f"noise.{name}": value for name, value in self.log_variance.items()}

    def restored(self, tensors: Mapping[str, Tensor]) -> Self:
        own = {name.removeprefix("noise."): value for name, value in tensors.items() if name.startswith("noise.")}
        return replace(super().restored(tensors), log_variance=own)


KINDS: tuple[type[Noise], ...] = EstimatedNoise, VaryingNoise
"""Those that `noise=` takes by their words."""
