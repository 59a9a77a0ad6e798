"""An ensemble's marginals from the compiled loop. Candidate models that encode the points alike share that work."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchshp.inference.predict.compiled_kriging import CompiledPredictor, Encoded
from torchshp.inference.predict.predictor import Predictor
from torchshp.kernels.compiled import coordinates
from torchshp.numerics import jit
from torchshp.space.encoding import Encoding


class CompiledEnsemble(NamedTuple):
    groups: list[tuple[Encoding, list[CompiledPredictor]]]  # Each encoding has a row for each member.
    others: list[Predictor]  # those that the loop cannot take

    @classmethod
    def of(cls, predictors: Sequence[Predictor], members: int) -> Self:
        found = cls([], [])
        for predictor in predictors:
            if (compiled := CompiledPredictor.of(predictor)) is None:
                found.others.append(predictor)
                continue
            rows = torch.searchsorted(predictor.member, torch.arange(members, device=predictor.member.device))
            encoding = predictor.encoding.take(rows.clamp_max(len(predictor.member) - 1))
            for known, group in found.groups:
                if known.has_points_of(encoding):
                    group.append(compiled)
                    break
            else:
                found.groups.append((encoding, [compiled]))
        return found

    def marginals(self, x: Tensor, slots: int, layers: int) -> list[Tensor]:
        """Locations [b, D, E, m] at points [b, E, m, d], and then squared scales. Other slots hold zeros."""
        members, sets, m, _ = x.shape
        result = np.zeros((layers, members, slots, sets * m))
        for encoding, group in self.groups if sets * m else ():
            unit, terms = encoding.encode_points(x.flatten(1, 2))
            points = Encoded(jit.as_array(unit), coordinates(encoding.trend.topology, unit), jit.as_array(terms))
            for predictor in group:
                predictor.fill(points, result)
        return [torch.from_numpy(layer) for layer in result.reshape(layers, members, slots, sets, m)]
