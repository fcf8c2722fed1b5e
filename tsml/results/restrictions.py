"""Functions of the parameters, written as text. The text is parsed, never run."""

import ast
import difflib
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsml.data.formulas_syntax import split_top_level
from tsml.exceptions import SpecificationError

Expression = Callable[[Tensor], Tensor]

_OPERATORS = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: operator.pow, ast.USub: operator.neg, ast.UAdd: operator.pos,
}  # fmt: skip
_FUNCTIONS = {"exp": torch.exp, "log": torch.log, "sqrt": torch.sqrt, "abs": torch.abs}


def _hide_names(text: str, names: Sequence[str]) -> str:
    """Names may hold any character, so each becomes _k, the longest first."""
    if not isinstance(text, str) or not text.strip():
        raise SpecificationError(f"Write the parameters as text, as in 'kids = 0, age = 2*educ', not {text!r}.")
    position = {name: k for k, name in enumerate(names)}
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.sub(rf"(?<![\w.:@])`?({choices})`?(?![\w:@\[])", lambda match: f"_{position[match[1]]}", text)


def _compile(code: str, names: Sequence[str]) -> Expression:
    shown = re.sub(r"\b_(\d+)\b", lambda match: names[int(match[1])] if int(match[1]) < len(names) else match[0], code)

    def build(node: Any) -> Expression:
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            return lambda values: values.new_tensor(node.value)
        if isinstance(node, ast.Name):
            if re.fullmatch(r"_\d+", node.id) and int(node.id[1:]) < len(names):
                return lambda values: values[int(node.id[1:])]
            near = difflib.get_close_matches(node.id, names, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else f"The parameters are {', '.join(names)}."
            raise SpecificationError(f"{node.id!r} is not a parameter of this model. {hint}")
        function: Any
        if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in _OPERATORS:
            function = _OPERATORS[type(node.op)]
            arguments = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in _FUNCTIONS and len(node.args) == 1:
            function, arguments = _FUNCTIONS[node.func.id], node.args  # type: ignore[attr-defined]
        else:
            raise SyntaxError
        parts = [build(argument) for argument in arguments]
        return lambda values: function(*(part(values) for part in parts))

    try:
        return build(ast.parse(code.strip().replace("^", "**"), mode="eval").body)
    except (SyntaxError, RecursionError):
        raise SpecificationError(
            f"Cannot read {shown.strip()!r}. Use the names in `params`, numbers, + - * / ^ and {', '.join(_FUNCTIONS)}."
        ) from None


def parse_expression(text: str, names: Sequence[str]) -> Expression:
    """A function of the vector of parameters with these names."""
    return _compile(_hide_names(text, names), names)


def parse_restrictions(text: str | Sequence[str], names: Sequence[str]) -> Expression:
    """The vector that is zero where "a = 0, b = c = 2*d" holds. A bare expression means that it equals 0."""
    text = ", ".join(map(str, text)) if isinstance(text, list | tuple) else text
    sides = []
    for equation in split_top_level(_hide_names(text, names).replace(";", ",").replace("==", "="), ","):  # type: ignore[arg-type]
        parts = equation.split("=") if "=" in equation else [equation, "0"]
        sides += [(_compile(left, names), _compile(parts[-1], names)) for left in parts[:-1]]
    return lambda values: torch.stack([left(values) - right(values) for left, right in sides])


def linearise(function: Expression, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A function's (m,) value and (m, P) Jacobian."""
    point = torch.tensor(values, dtype=torch.float64)
    slopes = torch.autograd.functional.jacobian(lambda x: function(x).reshape(-1) + 0 * x.sum(), point)
    return function(point).reshape(-1).numpy(), slopes.numpy()


def parse_linear(text: str | Sequence[str], names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """(R, r) of the linear restrictions R θ = r."""
    function = parse_restrictions(text, names)
    value, matrix = linearise(function, np.zeros(len(names)))
    for sign in (1, -1):
        elsewhere = linearise(function, sign * np.linspace(0.7, 1.9, len(names)))[1]
        if not (np.isfinite(value).all() and np.allclose(matrix, elsewhere, rtol=1e-12, atol=0)):
            raise SpecificationError(f"The restrictions {text!r} must be linear, as in 'a:x = b:x, a:z + 2*b:z = 1'.")
    return matrix, -value
