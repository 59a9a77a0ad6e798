import pytest

import torchshp


def fitted(model, **options):
    model.fit(**options)
    return model


BUILDERS = {
    "gp": lambda *runs, **options: fitted(torchshp.GPModel(*runs, **options)),
    "shp": lambda *runs, **options: fitted(torchshp.SHPModel(*runs, **options)),
    "average": lambda *runs, **options: torchshp.emulate(*runs, **options),
}


@pytest.fixture(params=BUILDERS)
def build(request):
    """A function from runs to a fitted model, for each kind of model."""
    return BUILDERS[request.param]
