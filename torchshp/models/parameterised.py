"""A structure's parameters, read and assigned in the user's units."""

import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.inference import fitting
from torchshp.inference.observations import Observations
from torchshp.inference.structure import Structure
from torchshp.models.emulator import Emulator
from torchshp.space import labels


class Parameterised(Emulator):
    """A model with one θ for each member."""

    def _structure(self) -> Structure:
        raise NotImplementedError

    def _observations(self, *, linked: bool = True) -> Observations:
        """The runs. Without `linked`, their neighbours need not have been found."""
        raise NotImplementedError

    def _mode(self) -> Tensor:
        """[B, J], where the search for the latent's mode starts."""
        raise NotImplementedError

    @property
    def lengthscale(self) -> Tensor:
        """Z's lengthscales in the units of x, [..., d]. It can be assigned."""
        return self._lengthscale("kernel")

    @lengthscale.setter
    def lengthscale(self, value: ArrayLike) -> None:
        self._assign_lengthscale("kernel", value)

    @property
    def nugget(self) -> Tensor:
        """The fraction of Z's variance that is uncorrelated between points, [...]. It can be assigned."""
        return self._value("nugget.raw_nugget")[..., 0]

    @nugget.setter
    def nugget(self, value: ArrayLike) -> None:
        self._assign("nugget.raw_nugget", data.as_tensor(value, "nugget", self.x.device)[..., None])

    @property
    def noise(self) -> Tensor:
        """The variance of the measurement noise at each run, [..., n], as given or as estimated, or else zero."""
        if self.runs.noise is None or self.runs.known_noise:
            return torch.zeros_like(self.y) if self.runs.noise is None else self.runs.noise
        return (self._value("noise.raw_ratio") * self.runs.shaped(self._sigma().square())[..., None]).expand_as(self.y)

    @torch.no_grad()
    def _sigma(self) -> Tensor:
        """σ̂, [B], at the latent's mode, in the units of y."""
        structure, observed = self._structure(), self._observations()
        return fitting.estimates(structure, observed, structure.layout.pack(), self._mode())[1].sqrt() * observed.scale

    def _value(self, name: str) -> Tensor:
        layout = self._structure().layout
        return self.runs.shaped(layout.constrained(layout.unpack(layout.pack().detach()), name))

    def _assign(self, name: str, value: Tensor) -> None:
        self._structure().layout.set_constrained(name, value)

    def _lengthscale_name(self, owner: str) -> str:
        names = [n for n in self._structure().layout.slices if n.startswith(owner) and n.endswith("raw_lengthscale")]
        if len(names) != 1:
            raise ValueError(f"The kernel has {len(names)} sets of lengthscales. Read them from `named_parameters`.")
        return names[0]

    def _lengthscale(self, owner: str) -> Tensor:
        return (self._value(self._lengthscale_name(owner)) * self.runs.shaped(self._observations(linked=False).width))[
            ..., 0, :
        ]

    def _assign_lengthscale(self, owner: str, value: ArrayLike) -> None:
        name, width = self._lengthscale_name(owner), self.runs.shaped(self._observations(linked=False).width)
        value = labels.one_for_each_input(value, self.input_names, "lengthscale")
        unit = torch.atleast_1d(data.as_tensor(value, "lengthscale", self.x.device))[..., None, :] / width
        shared = self._value(name).shape[-1] == 1  # Isotropy holds on the unit cube.
        self._assign(name, unit.log().mean(-1, keepdim=True).exp() if shared else unit)
