"""Derived parameters, written as arithmetic on the names of others."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

from tsml.exceptions import SpecificationError

_FUNCTIONS: dict[str, Callable] = {"sqrt": np.sqrt, "exp": np.exp, "log": np.log, "tanh": np.tanh, "Phi": ndtr}
_OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: operator.pow, ast.USub: operator.neg, ast.UAdd: operator.pos,
}  # fmt: skip
_STEP = 1e-30  # of the complex-step derivative, which has no cancellation


class Expression:
    """Numbers, names, + - * / **, and sqrt, exp, log, tanh, Phi. Backticks quote a name such as `a:x`."""

    def __init__(self, name: str, text: Any) -> None:
        self.text, quoted = str(text), re.findall(r"`([^`]+)`", str(text))
        self._aliases = {f"_quoted_{k}": label for k, label in enumerate(quoted)}
        aliases = iter(self._aliases)
        self.names: list[str] = []
        try:
            self._tree = ast.parse(re.sub(r"`[^`]+`", lambda _: next(aliases), self.text).strip(), mode="eval").body
            with np.errstate(all="ignore"):
                self._evaluate(self._tree, lambda label: self.names.append(label) or np.float64(1))  # type: ignore[func-returns-value]
        except SyntaxError:
            raise SpecificationError(
                f"Cannot read the derived parameter {name} = {self.text}. Use numbers, parameters (in backticks if "
                f"the name has signs), + - * / ** and {', '.join(_FUNCTIONS)}."
            ) from None
        self.names = list(dict.fromkeys(self.names))

    def _evaluate(self, node: ast.expr, value: Callable[[str], Any]) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                return np.float64(number)
            case ast.Name(name):
                return value(self._aliases.get(name, name))
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](self._evaluate(left, value), self._evaluate(right, value))
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](self._evaluate(operand, value))
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                return _FUNCTIONS[name](self._evaluate(argument, value))
        raise SyntaxError

    @np.errstate(all="ignore")
    def __call__(self, values: Mapping[str, Any]) -> Any:
        return self._evaluate(self._tree, lambda name: np.asarray(values[name]) * 1.0)

    def gradient(self, values: Mapping[str, float]) -> np.ndarray:
        """The derivatives in `names`."""
        steps = 1j * _STEP * np.eye(len(self.names))
        return np.imag(self({name: values[name] + step for name, step in zip(self.names, steps, strict=True)})) / _STEP
