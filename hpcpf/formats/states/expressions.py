"""The formulas in a model's entry. They are parsed into a few operations, and never run as code."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.kernels.arrays import Array

#: The variables' values, by name and by whether they are those from before the analysis
Lookup = Mapping[tuple[str, bool], Array]

_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_FUNCTIONS: dict[str, Any] = {"sqrt": np.sqrt, "exp": np.exp, "log": np.log, "abs": np.abs}
#: Each of these is given its argument's value after the analysis, and before it.
_COMPARISONS: dict[str, Any] = {"change": np.subtract, "ratio": np.divide}
_LONGEST = 400


class Expression:
    def __init__(self, text: str) -> None:
        #: the variables that it reads
        self.names: list[str] = []
        if len(text) > _LONGEST:
            raise InputError(f"a formula may have at most {_LONGEST} characters. Shorten it.")
        try:
            self._tree = ast.parse(" ".join(text.split()), mode="eval").body
        except (SyntaxError, ValueError, MemoryError) as error:
            raise InputError(f"cannot read the formula '{text}'. {_allowed()}") from error
        self._check(self._tree)

    def value(self, lookup: Lookup) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(_value(self._tree, lookup, False))

    def _check(self, node: ast.expr) -> None:
        match node:
            case ast.Constant(value) if type(value) in (int, float) and abs(value) < 1e300:  # type: ignore[arg-type]
                pass
            case ast.Name(name):
                self.names += [] if name in self.names else [name]
            case ast.UnaryOp(ast.USub(), operand):
                self._check(operand)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                self._check(left)
                self._check(right)
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS | _COMPARISONS:
                self._check(argument)
            case _:
                raise InputError(f"a formula cannot have '{ast.unparse(node)}'. {_allowed()}")


def _value(node: Any, lookup: Lookup, before: bool) -> Any:
    if isinstance(node, ast.Constant):
        return np.float64(node.value)  # type: ignore[arg-type]
    if isinstance(node, ast.Name):
        return lookup[node.id, before]
    if isinstance(node, ast.UnaryOp):
        return -_value(node.operand, lookup, before)
    if isinstance(node, ast.BinOp):
        sides = (_value(side, lookup, before) for side in (node.left, node.right))
        return _OPERATORS[type(node.op)](*sides)
    name, value = node.func.id, _value(node.args[0], lookup, before)
    if name in _COMPARISONS:
        return _COMPARISONS[name](value, _value(node.args[0], lookup, True))
    return _FUNCTIONS[name](value)


def _allowed() -> str:
    functions = ", ".join([*_COMPARISONS, *_FUNCTIONS])
    return f"Use numbers, variables, brackets, + - * / ** and the functions {functions}."
