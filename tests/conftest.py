import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=12, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def uniform():
    """Seeded points of the unit cube."""
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.rand(shape, generator=generator, dtype=torch.float64)


@pytest.fixture
def response():
    """A function of two or more inputs that is livelier at one end."""
    return lambda x: torch.sin(7 * x[..., 0] + 2 * x[..., 1]) * torch.exp(-2 * x[..., 0]) + (x[..., 1] - 0.4).abs()
