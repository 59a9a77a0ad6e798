"""What is random about a design: its environment, and the tolerances on its controls."""

import math
import numbers
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from scipy import stats
from torch import Tensor

from torchshp.analysis.distributions import positions
from torchshp.analysis.inputs import Inputs, unit_points
from torchshp.analysis.outside import warn_of_mass_outside
from torchshp.data import ArrayLike
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.space import categories
from torchshp.space.joint import Joint, quantile_function

_CHECKED = 1024


class Settings(NamedTuple):
    """Weighted points of G environments. A control's column holds its deviation from the nominal value."""

    points: Tensor  # [..., G, N, d]
    scores: Tensor  # [N], of the noise
    mass: Tensor  # [G, N]


class Scatter:
    """One or more environments, with the same tolerances in each.

    Attributes:
        inputs: The first environment, which has the bounds of all.
        controls: The positions of the other inputs.
    """

    def __init__(
        self, model: Surrogate, bounds: ArrayLike | None, environments: Sequence[Any], tolerances: Any, *, joint: bool
    ) -> None:
        self._model = model
        self._spaces = [
            Inputs(model, bounds, each, name="environment", joint=joint, is_search=True) for each in environments
        ]
        self.inputs = inputs = self._spaces[0]
        if any(set(space.named) != set(inputs.named) for space in self._spaces):
            raise ValueError("The environments name different inputs. Give each a distribution for the same ones.")
        deviations, relative = _deviations(model, tolerances)
        self._tolerances = Inputs(model, bounds, deviations, name="tolerances", joint=joint, is_search=True)
        self.controls = [column for column in range(inputs.size) if column not in inputs.named]
        if both := [inputs.domain.labels[j] for j in self._tolerances.named if j in inputs.named]:
            raise ValueError(f"{both} are in the environment, and so are not chosen. Give only controls a tolerance.")
        self._random = sorted([*inputs.named, *self._tolerances.named])
        if not self._random or not self.controls:
            raise ValueError(
                "environment must name some inputs and leave some to control, or `tolerances` must name some controls. "
                "See `optimize` and `propagate`."
            )
        self._is_control = inputs.domain.marks(self.controls)
        self._has_tolerance = inputs.domain.marks(self._tolerances.named)
        self._is_relative = inputs.domain.marks(relative)
        for space in self._spaces:
            space.warn_if_outside(model, self.controls)

    def anchors(self, count: int, seed: int) -> Tensor:
        """[..., count, d], over the controls' bounds and all the environments."""
        unit = unit_points(max(count, 4 * len(self._spaces)), self.inputs.size, seed, self.inputs.device)
        blocks = zip(self._spaces, unit.tensor_split(len(self._spaces)), strict=True)
        return torch.cat([space.at(space.rare(block)) for space, block in blocks], -2)

    def settings(self, count: int, rarity: float, noisy: bool, seed: int) -> Settings:
        """They reach far enough into the tails for an event of some `rarity`.

        Their normal scores are spread wider than the standard normal. That also makes a variance easy to integrate.
        Inputs with rare levels are left even, because those have their own way.
        """
        size = self.inputs.size
        random = self._random + [size] * noisy
        even = {column for space in self._spaces for column in space.rare.columns}
        spread = math.sqrt(1 + max(1.5, NormalDist().inv_cdf(rarity) ** 2) / len(random))
        unit = unit_points(count, len(random), seed, self.inputs.device)
        # Moving each point to the middle of its stratum makes symmetric inputs balance.
        plain = torch.special.ndtri((unit.argsort(0).argsort(0) + 0.5).to(unit) / count)
        normal = plain.new_tensor([1.0 if column in even else spread for column in random]) * plain
        mass = ((plain.square() - normal.square()).sum(-1) / 2).exp()
        unit = unit.new_full((count, size + noisy), 0.5)
        unit[:, random] = torch.special.ndtr(normal)
        deviations = self._tolerances.at(unit[:, :size]) * self._has_tolerance
        points = [
            torch.where(self._is_control, deviations, each.at(each.rare(unit[:, :size]))) for each in self._spaces
        ]
        masses = [space.rare.stratified(unit, mass) for space in self._spaces]
        scores = torch.special.ndtri(unit[:, -1].clamp(1e-300, 1 - 1e-16))
        return Settings(torch.stack(points, -3), scores, torch.stack(masses))

    def about(self, nominal: Tensor, points: Tensor) -> Tensor:
        """The runs [..., m, G, N, d] that controls [..., m, k] give at the `points` of some settings."""
        whole = (nominal @ self._is_control.diag()[self.controls].to(nominal))[..., None, None, :]
        return whole + points[..., None, :, :, :] * torch.where(self._is_relative, whole, 1)

    def warn_if_outside(self, nominal: Tensor) -> None:
        """Of tolerances that reach well beyond the runs from the controls [..., k]."""
        if self._tolerances.named:
            deviations = self._tolerances.sample(_CHECKED, 0) * self._has_tolerance
            x = self.about(nominal[..., None, :], deviations[..., None, :, :])[..., 0, 0, :, :]
            warn_of_mass_outside(self._model, self.inputs.for_model(x), self._tolerances.named)


def _deviations(model: Surrogate, tolerances: Any) -> tuple[Any, list[int]]:
    """The distributions of the deviations, and the positions of those that are shares of the nominal value."""
    entries = tolerances.marginals if isinstance(tolerances, Joint) else {} if tolerances is None else tolerances
    if not isinstance(entries, Mapping):
        raise TypeError('tolerances must be a dictionary such as {"length": 0.01, "load": "5%"}, or a Joint.')
    domain = Traits(model).domain
    columns = positions(domain, entries, "tolerances")
    if wrong := [domain.labels[j] for j in columns if j in categories.among(domain.kinds)]:
        raise ValueError(f"{wrong[0]!r} is a category, and cannot have a tolerance. Leave it out.")
    found = {key: _deviation(key, entry) for key, entry in entries.items()}
    relative = [column for column, entry in zip(columns, entries.values(), strict=True) if isinstance(entry, str)]
    return Joint(found, tolerances.correlation) if isinstance(tolerances, Joint) else found, relative


def _deviation(key: Any, entry: Any) -> Any:
    if inverse := quantile_function(entry):
        if not inverse(0.001) <= 0 <= inverse(0.999):
            raise ValueError(
                f"The tolerance of {key!r} is added to its nominal value, and lies around {inverse(0.5):g}. Give the "
                "distribution of the deviation, such as scipy.stats.norm(0, 0.1)."
            )
        return entry
    try:
        size = float(entry.strip()[:-1]) / 100 if isinstance(entry, str) and entry.strip().endswith("%") else entry
    except ValueError:
        size = None
    if not isinstance(size, numbers.Real) or not 0 < float(size) < math.inf:
        raise ValueError(
            f'The tolerance of {key!r} is {entry!r}. Give a positive standard deviation, one such as "5%" of the '
            "nominal value, or the scipy.stats distribution of the deviation."
        )
    return stats.norm(0, float(size))
