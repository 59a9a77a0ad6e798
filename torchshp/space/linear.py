"""Linear constraints on the inputs, from their text to the polytope that they leave."""

import ast
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

_EXAMPLE = 'Write a linear one, such as "a + b == 1" or "a <= 2 * b", with `backticks` round a name that has spaces.'
_ROUNDING = 1e-7  # as a share of the range of a constraint's left side over the box
_CONSTANT = ""


class Relation(NamedTuple):
    """Σ terms[name] × input ≤ limit, or = limit."""

    terms: dict[str, float]
    limit: float
    is_equality: bool


def parse(text: str) -> list[Relation]:
    """One for each comparison. The text is parsed, and never run."""
    if not isinstance(text, str):
        raise TypeError(f"A constraint is text, and not {text!r}. {_EXAMPLE} For any other region, use `feasible`.")
    parts = text.split("`")
    quoted = {f"_quoted_{k}": name for k, name in enumerate(parts[1::2])}
    parts[1::2] = quoted
    try:
        tree = ast.parse(re.sub(r"(?<![<>=!])=(?!=)", "==", "".join(parts).strip()), mode="eval").body
        if not isinstance(tree, ast.Compare):
            raise ValueError
        sides = [_terms(side, quoted) for side in (tree.left, *tree.comparators)]
        return [_relation(*each) for each in zip(sides, tree.ops, sides[1:], strict=False)]
    except (SyntaxError, ValueError, ZeroDivisionError, RecursionError):
        raise ValueError(f"Cannot read the constraint {text!r}. {_EXAMPLE}") from None


def names_in(text: str) -> set[str]:
    return {name for relation in parse(text) for name in relation.terms}


def _terms(node: ast.expr, quoted: dict[str, str]) -> dict[str, float]:
    match node:
        case ast.Constant(int(value) | float(value)) if math.isfinite(value):
            return {_CONSTANT: value}
        case ast.Name(name):
            return {quoted.get(name, name): 1}
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _sum({}, _terms(operand, quoted), -1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(first, operator, second):
            left, right = _terms(first, quoted), _terms(second, quoted)
            if isinstance(operator, ast.Add | ast.Sub):
                return _sum(left, right, 1 if isinstance(operator, ast.Add) else -1)
            if isinstance(operator, ast.Mult) and set(left) == {_CONSTANT}:
                return _sum({}, right, left[_CONSTANT])
            if isinstance(operator, ast.Mult | ast.Div) and set(right) == {_CONSTANT}:
                return _sum({}, left, right[_CONSTANT] if isinstance(operator, ast.Mult) else 1 / right[_CONSTANT])
    raise ValueError


def _sum(first: dict[str, float], second: dict[str, float], factor: float) -> dict[str, float]:
    total: Any = Counter(first)
    total.update({name: factor * value for name, value in second.items()})
    return dict(total)


def _relation(left: dict[str, float], operator: ast.cmpop, right: dict[str, float]) -> Relation:
    terms = _sum(right, left, -1) if isinstance(operator, ast.Gt | ast.GtE) else _sum(left, right, -1)
    limit = -terms.pop(_CONSTANT, 0)
    if not any(terms.values()) or not isinstance(operator, ast.Eq | ast.Lt | ast.LtE | ast.Gt | ast.GtE):
        raise ValueError
    return Relation(terms, limit, isinstance(operator, ast.Eq))


@dataclass(frozen=True)
class Polytope:
    """The points x of a box for which `matrix` @ x is at most `limits`, and equal to them in some rows."""

    matrix: Tensor  # [c, d]
    limits: Tensor  # [c]
    is_equality: Tensor  # [c]
    box: Tensor  # [..., 2, d]
    is_stepped: Tensor  # [d]

    @classmethod
    def of(cls, constraints: Sequence[str], names: Sequence[str], box: Tensor, is_stepped: Tensor) -> Self:
        relations = [relation for text in constraints for relation in parse(text)]
        matrix = box.new_tensor([[each.terms.get(name, 0) for name in names] for each in relations])
        limits, is_equality = box.new_tensor([each[1:] for each in relations]).unbind(-1)
        return cls(matrix, limits, is_equality > 0, box, is_stepped)

    @property
    def is_tied(self) -> Tensor:
        """[d], true for the inputs that an equality moves."""
        return (self.matrix[self.is_equality] != 0).any(0) & ~self.is_stepped

    def projected(self, x: Tensor) -> Tensor:
        """The nearest points [..., m, d] that meet the equalities, as far as moving continuous inputs can."""
        if not self.is_tied.any():
            return x
        rows, width = self.matrix[self.is_equality], self.box.diff(dim=-2) * self.is_tied
        return x - (x @ rows.mT - self.limits[self.is_equality]) @ torch.linalg.pinv(rows * width).mT * width

    def settled(self, x: Tensor) -> Tensor:
        """As `projected`, and within the bounds: an input that reaches one stays there, and the others move on."""
        lower, upper = self.box.split(1, -2)
        rows, width = self.matrix[self.is_equality], (upper - lower) * self.is_tied
        for _ in range(2 * int(self.is_tied.sum())):
            miss = (x @ rows.mT - self.limits[self.is_equality])[..., None]
            step = (torch.linalg.pinv(rows * width[..., None, :]) @ miss)[..., 0] * width
            if (step.abs() <= _ROUNDING**2 * width).all():
                break
            free = width * torch.where(step > 0, x > lower, x < upper)
            step = (torch.linalg.pinv(rows * free[..., None, :]) @ miss)[..., 0] * free
            x = torch.where(self.is_tied, (x - step).clamp(lower, upper), x)
        return x

    def violations(self, x: Tensor) -> Tensor:
        """[..., m, c], which are positive where a constraint is broken."""
        width = self.box.diff(dim=-2)
        excess = (x @ self.matrix.mT - self.limits) / (width.masked_fill(width == 0, 1) @ self.matrix.abs().mT)
        missed = excess.abs().masked_fill(excess.abs() <= _ROUNDING, -1)
        return torch.where(self.is_equality, missed, excess) - _ROUNDING

    def holds(self, x: Tensor) -> Tensor:
        """[..., m]."""
        return (self.violations(x) <= 0).all(-1)
