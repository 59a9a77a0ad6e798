"""From a torch function of one point to a `Program`, by watching its operations.

Whatever does not depend on the point is a constant. Views cost nothing, since a step takes each tensor's own strides.
`torch.export` would take many times as long, and the report cannot wait for it.
"""

import hashlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchshp.exporting.program import EXPRESSIONS, Block, Program, Step, View
from torchshp.numerics import jit

_ALIASES = {"clone": "copy", "bitwise_and": "minimum", "bitwise_or": "maximum", "clamp_min": "maximum"}
_ALIASES |= {"clamp_max": "minimum", "logical_and": "minimum", "logical_or": "maximum"}
_REDUCTIONS: dict[str, tuple[str, float]] = {
    "sum": ("add", 0),
    "prod": ("mul", 1),
    "all": ("minimum", 1),
    "any": ("maximum", 0),
}
_REDUCTIONS |= {"amin": ("minimum", math.inf), "amax": ("maximum", -math.inf)}
_MOVES = {"cat", "stack", "index", "index_select", "index_put", "gather", "constant_pad_nd", "flip", "repeat"}
_HARMLESS_OPTIONS = {"alpha", "dtype", "device", "layout", "memory_format", "pin_memory"}
_SHAPES_ALONE = {"new_zeros", "new_ones", "new_full", "new_empty", "zeros_like", "ones_like", "full_like", "empty_like"}


def _clamp(x: Tensor, least: Any = None, greatest: Any = None) -> Tensor:
    x = x if least is None else x.clamp_min(least)
    return x if greatest is None else x.clamp_max(greatest)


_REWRITES: dict[str, Callable[..., Tensor]] = {
    "addcmul": lambda a, b, c, value=1: a + (b if value == 1 else b * value) * c,
    "baddbmm": lambda a, b, c, beta=1, alpha=1: a * beta + (b @ c) * alpha,
    "bitwise_not": lambda a: a == 0,
    "clamp": _clamp,
    "exp2": lambda a: (a * math.log(2)).exp(),
    "ge": lambda a, b: torch.as_tensor(b, dtype=torch.float64) <= a,
    "gt": lambda a, b: torch.as_tensor(b, dtype=torch.float64) < a,
    "isinf": lambda a: a.abs() == math.inf,
    "isnan": lambda a: a != a,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "logit": lambda a: a.log() - (-a).log1p(),
    "masked_fill": lambda a, marks, value: torch.where(marks, value, a),
    "mean": lambda a, dims=None, keepdim=False: a.sum(dims, keepdim) / torch.ones_like(a).sum(dims, keepdim),
    "mm": lambda a, b: (a[None] @ b[None])[0],
    "neg": lambda a: a * -1,
    "reciprocal": lambda a: a.new_ones(()) / a,
    "remainder": lambda a, b: a - (a / b).floor() * b,
    "rsqrt": lambda a: a.new_ones(()) / a.sqrt(),
    "rsub": lambda a, b: a.new_full((), b) - a,
    "sigmoid": lambda a: 1 / (1 + (-a).exp()),
    "sign": lambda a: (a > 0).double() - (a < 0).double(),
}


class UntraceableError(ValueError):
    """The function does something that a program cannot."""


@torch.inference_mode(False)
@torch.no_grad()
def trace(function: Callable[[Tensor], Tensor], point: Tensor) -> Program:
    """The program of a function from a point [d] on the CPU to results [k]."""
    point = point.clone()
    tracer = _Tracer()
    given = tracer.block_for(point)
    with jit.tracing(), tracer:
        results = function(point)
    kept = torch.empty(results.shape, dtype=torch.float64)
    block = tracer.block_for(kept)
    tracer.record("copy", kept, results)
    return Program.of(tracer.steps, given, block)


class _Tracer(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self._work: dict[int, tuple[Block, Tensor]] = {}  # by storage. The tensor keeps its address from being reused.
        self._constants: dict[bytes, Block] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Nothing is compiled here, and skipping the compiler would import it, which takes seconds.

    def _varies(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.numel() > 0 and value.untyped_storage().data_ptr() in self._work

    def block_for(self, tensor: Tensor) -> Block:
        storage = tensor.untyped_storage()
        return self._work.setdefault(storage.data_ptr(), (Block(storage.nbytes() // tensor.element_size()), tensor))[0]

    def _view(self, value: Any, shape: torch.Size) -> View:
        if self._varies(value):
            return View(self.block_for(value), value.storage_offset(), value.expand(shape).stride())
        value = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
        own = value[tuple(slice(None if stride else 1) for stride in value.stride())].double().contiguous()
        numbers = own.numpy(force=True).flatten()
        block = self._constants.setdefault(hashlib.sha256(numbers.tobytes()).digest(), Block(len(numbers), numbers))
        return View(block, 0, own.expand(shape).stride())

    def record(self, name: str, out: Tensor, *arguments: Any, shape: torch.Size | None = None) -> None:
        shape = out.shape if shape is None else shape
        self.block_for(out)
        self.steps.append(Step(name, tuple(shape), tuple(self._view(each, shape) for each in (out, *arguments))))

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options = options or {}
        name = function.overloadpacket.__name__
        is_view = function.is_view or name == "_unsafe_view"
        if is_view or name in _SHAPES_ALONE or not any(map(self._varies, tree_leaves((arguments, options)))):
            return function(*arguments, **options)
        if name.endswith("_"):
            return self._in_place(name[:-1], arguments, options)
        if name in _REWRITES:
            with self:
                return _REWRITES[name](*arguments, **options)
        with self:
            if (parts := function.decompose(*arguments, **options)) is not NotImplemented:
                return parts
        if options.get("alpha", 1) != 1 or (name == "pow" and not self._varies(arguments[1]) and arguments[1] == 2):
            with self:
                first, second = arguments
                return first * first if name == "pow" else function(first, second * options["alpha"])
        out = function(*arguments, **options)
        if not isinstance(out, Tensor):
            raise UntraceableError(f"Its course depends on the point, at {name}.")
        if out.numel():
            self._translate(name, function, out, arguments, options)
        return out

    def _translate(self, name: str, function: Any, out: Tensor, arguments: Any, options: Any) -> None:
        if set(options) - _HARMLESS_OPTIONS or (name == "index_put" and any(arguments[3:])):
            raise UntraceableError(f"It uses {name} with an option that has no translation.")
        if name == "_to_copy" and (out.is_floating_point() or not arguments[0].is_floating_point()):
            self.record("copy", out, *arguments)
        elif _ALIASES.get(name, name) in EXPRESSIONS and name != "take":
            self.record(_ALIASES.get(name, name), out, *arguments)
        elif name in _REDUCTIONS:
            self._reduce(*_REDUCTIONS[name], out, *arguments[:2])
        elif name == "bmm":
            left, right, target = arguments[0][..., None], arguments[1][:, None], out[:, :, None]
            self.record("copy", out, 0)
            self.record("fma", target, target, left, right, shape=torch.Size([*left.shape[:3], right.shape[3]]))
        elif name in _MOVES:
            self._move(function, out, arguments, options)
        else:
            raise UntraceableError(f"It uses {name}, which has no translation.")

    def _in_place(self, name: str, arguments: Any, options: Any) -> Tensor:
        target = arguments[0]
        with self:
            values = arguments[1] if name in ("copy", "fill") else getattr(torch.ops.aten, name)(*arguments, **options)
        if not self._varies(target):  # The rest of its storage keeps the constants that it has.
            whole = target.as_strided([target.untyped_storage().nbytes() // target.element_size()], [1], 0)
            self.record("copy", whole, whole.clone())
        self.record("copy", target, values)
        return target.copy_(torch.as_tensor(values, dtype=target.dtype))

    def _reduce(self, name: str, start: float, out: Tensor, values: Tensor, dims: Any = None) -> None:
        dims = [dims] if isinstance(dims, int) else dims or range(values.ndim)
        reduced = {dim % values.ndim for dim in dims}
        target = out.view([1 if dim in reduced else size for dim, size in enumerate(values.shape)])
        self.record("copy", out, start)
        self.record(name, target, target, values, shape=values.shape)

    def _move(self, function: Any, out: Tensor, arguments: Any, options: Any) -> None:
        """An operation that only rearranges entries shows where each comes from when it is run on their places."""
        sources = [each for each in tree_leaves(arguments) if self._varies(each)]
        if any(each.dtype != torch.float64 for each in sources):
            raise UntraceableError("It takes an index from the point.")

        def run(chosen: Tensor | None) -> Tensor:
            def places(tensor: Tensor) -> Tensor:
                if tensor is not chosen:
                    return torch.zeros_like(tensor) if self._varies(tensor) else tensor
                numbers = torch.arange(1, self.block_for(tensor).size + 1, dtype=torch.float64)
                return numbers.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

            return function(*tree_map_only(Tensor, places, arguments), **options)

        fixed = run(None)
        self.record("copy", out, fixed if fixed.any() else 0)
        for source in sources:
            table = torch.where(fixed == 0, run(source), 0) - 1
            self.record("take", out, table, source.as_strided([], [], 0), out)
