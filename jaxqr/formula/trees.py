"""Reading the syntax tree of a variable: its columns, its calls and their arguments."""

import ast
from collections.abc import Iterator


def header_of(node: ast.Name) -> str:
    """The column that a leaf reads."""
    return node.id[1:-1] if node.id.startswith("`") else node.id


def children(node: ast.expr) -> list[ast.expr]:
    """An operator's operands, or a call's arguments."""
    if isinstance(node, ast.Call):
        return [*node.args, *(keyword.value for keyword in node.keywords)]
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def columns_in(node: ast.expr) -> tuple[str, ...]:
    """The columns that an expression reads, from left to right."""
    if isinstance(node, ast.Name):
        return (header_of(node),)
    return tuple(dict.fromkeys(name for child in children(node) for name in columns_in(child)))


def calls_in(node: ast.AST) -> Iterator[tuple[str, ast.Call]]:
    """Each call in an expression, outermost first, with its function's name."""
    return ((ast.unparse(each.func), each) for each in ast.walk(node) if isinstance(each, ast.Call))


def is_call_to(node: ast.expr, *functions: str) -> bool:
    return isinstance(node, ast.Call) and ast.unparse(node.func) in functions


def given_as(call: ast.Call, position: int, name: str) -> list[ast.expr]:
    """What a call gives for one parameter, by position or by name."""
    return [*call.args[position : position + 1], *(each.value for each in call.keywords if each.arg == name)]
