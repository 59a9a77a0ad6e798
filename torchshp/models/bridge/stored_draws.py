"""A model's draws, kept in buffers so that they are saved and moved with it."""

from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from torchshp.inference.fit.draws import WeightedDraws


class StoredDraws(torch.nn.Module):
    """The last draws, with a key to the θ and runs that they were made for. The buffers take any shape on loading."""

    key: Tensor
    parameter_draws: Tensor  # How many draws of θ were last asked for, or −1 before any fit

    def __init__(self) -> None:
        super().__init__()
        for name in ("key", *(field.name for field in fields(WeightedDraws))):
            self.register_buffer(name, torch.zeros(0))
        self.register_buffer("parameter_draws", torch.tensor(-1))

    def store(self, key: Tensor, draws: WeightedDraws) -> None:
        # The key comes last, so that another thread that finds it finds all the rest.
        for name, tensor in {**vars(draws), "key": key}.items():
            setattr(self, name, tensor)

    def forget(self) -> None:
        """The key's last column, which stands for the runs, is never negative. The parameters in it stay."""
        if self.key.numel():
            self.key = torch.nn.functional.pad(self.key[:, :-1], (0, 1), value=-1.0)

    def holds(self, key: Tensor) -> bool:
        return self.key.shape == key.shape and torch.allclose(self.key, key, rtol=1e-13, atol=0, equal_nan=True)

    def recall(self) -> WeightedDraws:
        return WeightedDraws(*(self.get_buffer(field.name) for field in fields(WeightedDraws)))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any, **options: Any) -> None:
        if prefix + "nugget" in state_dict:  # The first release had no calibration.
            state_dict.setdefault(prefix + "calibration", torch.ones_like(state_dict[prefix + "nugget"]))
        for name, own in list(self.named_buffers()):
            if prefix + name in state_dict:
                setattr(self, name, torch.empty_like(state_dict[prefix + name], device=own.device))
        super()._load_from_state_dict(state_dict, prefix, *arguments, **options)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "calibration"):
            self.register_buffer("calibration", torch.ones_like(self.get_buffer("nugget")))
