"""Linear hypotheses written as text: `x`, `x = -0.04`, `x + z = 0, w = 1`."""

import ast
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from replication._errors import InputError, unknown_name
from replication._types import Array

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """matrix @ coefficients = values."""

    text: str
    names: tuple[str, ...]
    matrix: Array  # (q, k)
    values: Array  # (q,)
    dropped: Collection[str] = ()

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def involved(self) -> list[str]:
        return [self.names[index] for index in np.flatnonzero(self.matrix.any(axis=0))]

    def at(self, value: float) -> "Hypothesis":
        return replace(self, values=np.array([value]))


def _loose(name: str) -> str:
    """A pattern for a name. formulaic respaces the Python in a term, so there spaces are free."""
    return r"\s*".join(map(re.escape, name.replace(" ", ""))) if "(" in name else re.escape(name)


def parse_hypothesis(
    text: str,
    names: Sequence[str],
    dropped: Mapping[str, str],
    synonyms: Mapping[str, str] | None = None,
) -> Hypothesis:
    """`dropped` says why each dropped column has no coefficient; `synonyms` are other spellings.

    Python's parser does the arithmetic: formulaic's cannot read `x = -1` or `x = 1e-3`.
    """
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"A hypothesis is a string such as 'x' or 'x = 0.04'; got {text!r}.")
    spellings = {**(synonyms or {}), **{name: name for name in (*names, *dropped)}}
    squeezed = {spelling.replace(" ", ""): name for spelling, name in spellings.items()}
    known = "|".join(map(_loose, sorted(spellings, key=len, reverse=True)))

    def placeholder(match: re.Match[str]) -> str:
        if match["number"]:
            return repr(float(match["number"]))
        name = match["known"] or match["ticked"] or match["other"]
        if "(" in name and name not in spellings:
            name = squeezed.get("".join(name.split()), name)
        name = spellings.get(name, name)
        if name in dropped:
            raise InputError(f"{name!r} cannot be tested: it was dropped, as {dropped[name]}.")
        if name not in names:
            raise unknown_name("coefficient", name, names)
        return f"b[{names.index(name)}]"

    tokens = rf"(?P<number>{_NUMBER})|(?P<known>{known})(?![\w.\[(])|`(?P<ticked>[^`]+)`"
    source = re.sub(rf"{tokens}|(?P<other>\w[\w.]*(?:\(.*?\))?(?:\[.*?\])?)", placeholder, text)
    rows = []
    try:
        for restriction in source.split(","):
            sides = [
                _linear(ast.parse(side.strip(), mode="eval").body, len(names))
                for side in re.split("==?", restriction)
            ]
            rows += [side - sides[-1] for side in sides[:-1]] or sides
    except (SyntaxError, ZeroDivisionError):
        raise InputError(
            f"Cannot read the hypothesis {text!r}. It must be linear in the coefficients, like "
            "'x', 'x = 0.04', 'x + 2*z = 1' or, jointly, 'x = 0, z = 0'."
        ) from None
    matrix, values = np.array(rows)[:, :-1], 0.0 - np.array(rows)[:, -1]
    norms = np.linalg.norm(matrix, axis=1, keepdims=True)
    if not np.isfinite(rows).all() or not norms.all():
        raise InputError(f"Each restriction in {text!r} needs a coefficient and finite numbers.")
    if np.linalg.matrix_rank(matrix / norms) < len(matrix):
        raise InputError(f"The restrictions in {text!r} repeat or contradict each other.")
    return Hypothesis(text, tuple(names), matrix, values, tuple(dropped))


def _linear(node: ast.expr, count: int) -> Array:
    """The weights on the coefficients, followed by a constant."""
    match node:
        case ast.Constant(value=float(number)):
            return np.r_[np.zeros(count), number]
        case ast.Subscript(slice=ast.Constant(value=int(position))):
            return (np.arange(count + 1) == position).astype(float)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _linear(operand, count) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(op=operator):
            left, right = _linear(node.left, count), _linear(node.right, count)
            if isinstance(operator, ast.Add | ast.Sub):
                return left + right if isinstance(operator, ast.Add) else left - right
            if isinstance(operator, ast.Mult | ast.Div) and not right[:-1].any():
                factor = float(right[-1])
                return left * (factor if isinstance(operator, ast.Mult) else 1 / factor)
            if isinstance(operator, ast.Mult) and not left[:-1].any():
                return right * left[-1]
    raise SyntaxError
