"""Parses a comparison such as "a + 2*b <= 1" into trees of arithmetic.

Python's parser reads the text, but nothing of it is ever run: only the numbers, names,
operators and functions listed here become part of a tree.
"""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

_FUNCTIONS: dict[str, np.ufunc] = {
    "abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "log": np.log, "log10": np.log10,
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "min": np.minimum, "max": np.maximum,
}  # fmt: skip
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.USub: np.negative, ast.UAdd: np.positive,
}  # fmt: skip
_SENSES = {ast.Eq: "==", ast.LtE: "<=", ast.Lt: "<", ast.GtE: "<=", ast.Gt: "<"}
_SPELLINGS = {"≤": "<=", "≥": ">=", "−": "-", "^": "**", "=": "=="}

_LONGEST_CHAIN, _LONGEST_TEXT, _DEEPEST = 32, 200_000, 250

_NAME = r"`[^`]+`|[^\W\d]\w*"
_TOKEN = re.compile(
    rf"""(?P<number>(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)
    | \(\s*(?P<choice>{_NAME})\s*==\s*(?P<quote>['"])(?P<category>.*?)(?P=quote)\s*\)
    | (?P<function>\w+)(?=\s*\()
    | (?P<name>({_NAME})(\.({_NAME}))?(\[\d+\])?)
    | (?P<sign>[<>=!]=|\S)""",
    re.VERBOSE,
)


class Name(NamedTuple):
    """A variable or an output. With a category: 1 where a variable has it, else 0."""

    text: str
    category: str | None = None


class Operation(NamedTuple):
    """A NumPy function of other trees."""

    function: np.ufunc
    operands: tuple[Tree, ...]


Tree = float | Name | Operation


class Comparison(NamedTuple):
    """Two trees, and "==", "<=" or "<" between them."""

    left: Tree
    sense: str
    right: Tree


class Affine(NamedTuple):
    """A constant plus a weight for each name."""

    weights: dict[Name, float]
    constant: float

    def scaled(self, factor: float) -> Affine:
        weights = {name: factor * weight for name, weight in self.weights.items()}
        return Affine(weights, factor * self.constant)

    def plus(self, other: Affine) -> Affine:
        names = self.weights | other.weights
        weights = {n: self.weights.get(n, 0) + other.weights.get(n, 0) for n in names}
        return Affine(weights, self.constant + other.constant)


def parse(text: str) -> list[Comparison]:
    """Return the comparisons in a text: two for a chain such as "0 <= a - b <= 1"."""
    if len(text) > _LONGEST_TEXT:
        raise ValueError(
            f"A constraint has {len(text):,} characters, and the limit is "
            f"{_LONGEST_TEXT:,}. Give it as a LinearConstraint or NonlinearConstraint."
        )
    leaves: dict[str, Tree] = {}
    # With placeholders, a name may be a word of Python's own, such as "yield".
    source = _TOKEN.sub(lambda token: _placeholder(token, leaves), text)
    try:
        node = ast.parse(" ".join(source.split()), mode="eval").body
        if not isinstance(node, ast.Compare):
            raise SyntaxError
        sides = [_tree(side, leaves) for side in (node.left, *node.comparators)]
        if max(map(_depth, sides)) > _DEEPEST:
            raise RecursionError
        return [
            Comparison(right, _SENSES[type(sign)], left)
            if isinstance(sign, ast.Gt | ast.GtE)
            else Comparison(left, _SENSES[type(sign)], right)
            for sign, (left, right) in zip(node.ops, pairwise(sides), strict=True)
        ]
    except (SyntaxError, KeyError, ValueError, RecursionError, MemoryError):
        raise ValueError(
            f"Cannot read the constraint {text!r:.200}. Write one comparison with <=, "
            "<, >=, > or ==, such as 'a + 2*b <= 1'. It may use + - * / ** and "
            f"{', '.join(_FUNCTIONS)}. Put a name with spaces in `backticks`."
        ) from None


def names_in(tree: Tree) -> Iterator[Name]:
    """Yield the names that a tree reads."""
    if isinstance(tree, Name):
        yield tree
    elif isinstance(tree, Operation):
        for operand in tree.operands:
            yield from names_in(operand)


def renamed(tree: Tree, names: Mapping[Name, Name]) -> Tree:
    """Return a tree with some of its names replaced."""
    if isinstance(tree, Operation):
        return Operation(tree.function, tuple(renamed(t, names) for t in tree.operands))
    return names.get(tree, tree) if isinstance(tree, Name) else tree


def as_text(tree: Tree) -> str:
    """Return the text that `parse` reads as a tree."""
    return ast.unparse(_node(tree))


def value_of(tree: Tree, look_up: Callable[[Name], Any]) -> Any:
    """Compute a tree on arrays. It is NaN where it is not defined."""
    if isinstance(tree, Operation):
        return tree.function(*(value_of(part, look_up) for part in tree.operands))
    return look_up(tree) if isinstance(tree, Name) else tree


def as_affine(tree: Tree, constants: Mapping[Name, float]) -> Affine | None:
    """Return a tree as a weighted sum, if it is one once some names are constants.

    Args:
        tree: The expression.
        constants: The values of the names that are constants.
    """
    if isinstance(tree, Name):
        is_known = tree in constants
        return Affine({}, constants[tree]) if is_known else Affine({tree: 1.0}, 0.0)
    if not isinstance(tree, Operation):
        return Affine({}, tree)
    parts = [as_affine(operand, constants) for operand in tree.operands]
    sums = [part for part in parts if part is not None]
    if len(sums) < len(parts):
        return None
    function, first, last = tree.function, sums[0], sums[-1]
    with np.errstate(all="ignore"):
        if not any(part.weights for part in sums):
            return Affine({}, float(function(*(part.constant for part in sums))))
        if function in (np.negative, np.positive):
            return first.scaled(float(function(1)))
        if function in (np.add, np.subtract):
            return first.plus(last.scaled(float(function(0, 1))))
        if function in (np.multiply, np.divide) and not last.weights:
            return first.scaled(float(function(1, last.constant)))
    is_scaling = function is np.multiply and not first.weights
    return last.scaled(first.constant) if is_scaling else None


def _depth(tree: Tree) -> int:
    return 1 + max(map(_depth, tree.operands)) if isinstance(tree, Operation) else 0


def _node(tree: Tree) -> ast.expr:
    if isinstance(tree, Name):
        is_plain = re.fullmatch(r"[^\W\d]\w*(\.[^\W\d]\w*)?(\[\d+\])?", tree.text)
        text = tree.text if is_plain else f"`{tree.text}`"
        if tree.category is None:
            return ast.Name(text)
        quote = '"' if "'" in tree.category else "'"
        return ast.Name(f"({text} == {quote}{tree.category}{quote})")
    if not isinstance(tree, Operation):
        return ast.Name(repr(tree).removesuffix(".0"))
    parts = [_node(operand) for operand in tree.operands]
    spellings: dict[Any, Any] = {f: s for s, f in (_FUNCTIONS | _OPERATORS).items()}
    if isinstance(sign := spellings[tree.function], str):
        return ast.Call(ast.Name(sign), parts, [])
    if len(parts) == 1:
        return ast.UnaryOp(sign(), parts[0])
    return ast.BinOp(parts[0], sign(), parts[1])


def _placeholder(token: re.Match[str], leaves: dict[str, Tree]) -> str:
    """Return what Python's parser gets for a token, and note a name or a number."""
    key = f"_{len(leaves)}"
    if token["number"]:
        leaves[key] = float(token["number"])
    elif token["choice"]:
        leaves[key] = Name(token["choice"].strip("`"), token["category"])
    elif token["name"]:
        leaves[key] = Name(token["name"].replace("`", ""))
    elif token["sign"] == "#":  # It would hide the rest of the text.
        return "?"
    else:
        return _SPELLINGS.get(token[0], token[0])
    return f" {key} "


def _tree(node: ast.expr, leaves: Mapping[str, Tree]) -> Tree:
    match node:
        case ast.Name(key):
            leaf = leaves[key]
            if not isinstance(leaf, float) or math.isfinite(leaf):
                return leaf
        case ast.UnaryOp(sign, operand):
            return Operation(_OPERATORS[type(sign)], (_tree(operand, leaves),))
        case ast.BinOp(_, ast.Add() | ast.Sub(), _):
            return _sum(node, leaves)
        case ast.BinOp(left, sign, right):
            operands = _tree(left, leaves), _tree(right, leaves)
            return Operation(_OPERATORS[type(sign)], operands)
        case ast.Call(ast.Name(name), arguments, []):
            function, parts = _FUNCTIONS[name], [_tree(a, leaves) for a in arguments]
            if function.nin == len(parts) == 1:
                return Operation(function, (parts[0],))
            if function.nin == 2 <= len(parts):
                return _joined([(function, part) for part in parts])
    raise SyntaxError


def _sum(node: ast.expr, leaves: Mapping[str, Tree]) -> Tree:
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        terms.append((_OPERATORS[type(node.op)], _tree(node.right, leaves)))
        node = node.left
    return _joined([(np.add, _tree(node, leaves)), *terms[::-1]])


def _joined(terms: list[tuple[np.ufunc, Tree]]) -> Tree:
    """Apply each term's function in turn; to long lists by halves, to stay shallow."""
    if len(terms) > _LONGEST_CHAIN:
        head, tail = terms[: len(terms) // 2], terms[len(terms) // 2 :]
        if (sign := tail[0][0]) is np.subtract:
            tail = [(np.add if f is sign else sign, term) for f, term in tail]
        return Operation(sign, (_joined(head), _joined(tail)))
    return reduce(lambda a, b: Operation(b[0], (a, b[1])), terms[1:], terms[0][1])
