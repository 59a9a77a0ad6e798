"""Section 4.2 of Wang et al. (2008): the approximate simulations of Qian et al.'s (2006) heat exchanger."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
from common import GP, SHP, parser, show, timed

from torchshp import Emulator, SHPModel, emulate, validation

FILES = ("heat_exchanger_train.csv", "heat_exchanger_test.csv")
MODELS: dict[str, Callable[..., Emulator]] = {
    "isotropic GP": partial(GP, trend="linear"),
    "separable GP": partial(GP, trend="linear", isotropic=False),
    "SHP": partial(SHP, trend="linear"),
    "emulate": emulate,
}
PUBLISHED = {"isotropic GP": (None, 0.509), "separable GP": (2.588, 0.642), "SHP": (2.073, 0.311)}


def errors(folder: Path, seed: int) -> pd.DataFrame:
    train, test = (pd.read_csv(folder / name) for name in FILES)
    inputs, output, rows = train.columns[:4], train.columns[4], {}
    for name, recipe in MODELS.items():
        model = recipe(train[inputs], train[output], seed=seed)
        if recipe is not emulate:
            model.fit()
        held_out = validation.cross_validate(model, "loo")
        rows[name] = {
            "test RMSE": float(validation.rmse(model.predict(test[inputs]), test[output])),
            "leave-one-out RMSE": float(held_out.scores().rmse),
            "its median error": float((held_out.y - held_out.prediction.mean).abs().quantile(0.5)),
        } | dict(zip(["published test", "published leave-one-out"], PUBLISHED.get(name, ()), strict=False))
        if isinstance(model, SHPModel):
            rows["SHP, EBLUP"] = {"test RMSE": float(validation.rmse(model.eblup(test[inputs]), test[output]))}
    return pd.DataFrame(rows.values(), index=list(rows))


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("folder", type=Path, help=f"holds {' and '.join(FILES)}: four inputs, then the output")
    arguments = options.parse_args()
    if absent := [name for name in FILES if not (arguments.folder / name).is_file()]:
        options.error(f"{arguments.folder} has no {' and no '.join(absent)}. The data do not come with torchshp.")
    with timed():
        show("Errors in the heat transfer rate", errors(arguments.folder, arguments.seed))
