"""The rules for the source that ruff has no check for."""

import ast
from collections import defaultdict
from pathlib import Path

import dyadlink

PACKAGE = Path(dyadlink.__file__).parent


def nodes():
    """Yields every node of the package's syntax trees, with its file."""
    for path in sorted(PACKAGE.rglob("*.py")):
        name = path.relative_to(PACKAGE).as_posix()
        for node in ast.walk(ast.parse(path.read_bytes())):
            yield name, node


def test_one_name_is_one_class():
    files_by_name = defaultdict(list)
    for path, node in nodes():
        if isinstance(node, ast.ClassDef):
            files_by_name[node.name.lstrip("_")].append(path)
    assert len(files_by_name) > 500
    assert {name: files for name, files in files_by_name.items() if len(files) > 1} == {}


def test_every_module_and_class_says_what_it_is():
    undocumented = [
        f"{path} {getattr(node, 'name', '')}"
        for path, node in nodes()
        if isinstance(node, ast.Module | ast.ClassDef) and node.body and not ast.get_docstring(node)
    ]
    assert undocumented == []


def does_several_things(node):
    """Whether it is like `a, b = x, y`, `a = b = x`, or `f() if c else g()` as a statement."""
    match node:
        case ast.Assign(targets=[ast.Tuple()], value=ast.Tuple()) | ast.Assign(targets=[_, _, *_]):
            return True
        case ast.Expr(value=ast.IfExp() | ast.BoolOp()):
            return True
    return False


def test_one_statement_does_one_thing():
    assert [f"{path}:{node.lineno}" for path, node in nodes() if does_several_things(node)] == []
