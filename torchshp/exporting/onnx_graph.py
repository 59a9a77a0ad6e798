"""An emulator as an ONNX graph, which takes any number of points."""

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import onnxscript  # noqa: F401 (torch's exporter needs it, and would say so only after a long wait)
import torch

from torchshp.exporting.description import Description

_MEANING = (
    "x is [points, inputs], and mean and std are [points, outputs], all in float64. A category is the position of its "
    "level. A point beyond an input's lower and upper is an extrapolation. Memory grows with the points in a call."
)


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporter's remarks are about its own workings."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def files(description: Description, path: Path) -> dict[Path, bytes]:
    shapes = ({0: torch.export.Dim("points")},)
    with _quietly():
        program = torch.export.export(description.module.eval(), (description.points.clone(),), dynamic_shapes=shapes)
        graph = torch.onnx.export(program, input_names=["x"], output_names=["mean", "std"], verbose=False)
    assert graph is not None
    for node in graph.model.graph.all_nodes():
        node.metadata_props.clear()  # They hold the paths of this installation's source files.
    graph.model.doc_string = _MEANING
    notes = {key: json.dumps(value, ensure_ascii=False) for key, value in description.as_data().items()}
    graph.model.metadata_props.update(notes)
    return {path: graph.model_proto.SerializeToString()}
