"""A tree of dataclasses, lists and dictionaries as a module whose buffers are the tree's tensors."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchshp import legacy


class Holder(torch.nn.Module):
    """It holds copies, which follow `to` and `state_dict`. Calling it builds the tree from them."""

    def __init__(self, tree: Any) -> None:
        super().__init__()
        self.kind = type(tree)
        children: dict[Any, Any]
        if dataclasses.is_dataclass(tree):
            children = {field.name: getattr(tree, field.name) for field in dataclasses.fields(tree)}
        else:
            children = tree if isinstance(tree, dict) else dict(enumerate(tree))
        stored_as = {new: old for old, new in legacy.FIELDS.items()}
        self.attributes = [(key, "held_" + str(stored_as.get(key, key)).replace(".", "_")) for key in children]
        for key, attribute in self.attributes:
            child = children[key]
            if isinstance(child, Tensor):
                self.register_buffer(attribute, child.detach().clone(memory_format=torch.contiguous_format))
            else:
                setattr(self, attribute, Holder(child) if _has_tensors(child) else child)

    def forward(self) -> Any:
        children = {}
        for key, attribute in self.attributes:
            child = getattr(self, attribute)
            children[key] = child() if isinstance(child, Holder) else child
        if self.kind is list:
            return list(children.values())
        return children if self.kind is dict else self.kind(**legacy.upgrade_fields(children))


def _has_tensors(tree: Any) -> bool:
    if dataclasses.is_dataclass(tree):
        children = [getattr(tree, field.name) for field in dataclasses.fields(tree)]
    elif isinstance(tree, dict | list):
        children = list(tree.values() if isinstance(tree, dict) else tree)
    else:
        return False
    return any(isinstance(child, Tensor | torch.nn.Module) or _has_tensors(child) for child in children)
