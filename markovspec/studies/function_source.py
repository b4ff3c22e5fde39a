"""Describes a user's Python function by its source, in a way that survives a new Python.

A sweep may compute each row with a function, and a checkpoint must notice if that function has
changed. Bytecode differs between versions of Python, so the function's syntax tree is used: it
ignores comments and layout, and it stays the same.

The file on disk may have been edited since the function was defined. Its text is therefore
compiled again, and trusted only if that gives the very code that is running.
"""

import __future__

import ast
import linecache
import warnings
from collections.abc import Iterator
from types import CodeType, FunctionType

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda

# Fields of the tree that do not bear on what a function returns.
_IGNORED_FIELDS = ("annotation", "returns", "type_comment", "kind", "ctx")


def syntax_of(function: FunctionType) -> str | None:
    """The parameters and the body as canonical text; None if there is no source to be trusted."""
    code = function.__code__
    linecache.checkcache(code.co_filename)
    text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the user has seen them when the file was loaded
            module = ast.parse(text)
            definition = _definition_of(code, module)
            if definition is None or not _compiles_to(code, module, definition):
                return None
        return _canonical([definition.args, _body(definition)])
    except (SyntaxError, ValueError, RecursionError):
        return None


def nested_codes(code: CodeType) -> Iterator[CodeType]:
    """The code itself, and that of all functions and classes within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_codes(constant)


def _definition_of(code: CodeType, module: ast.Module) -> Definition | None:
    """The `def` or `lambda` that stands where the code says it began."""
    candidates = [
        node
        for node in ast.walk(module)
        if isinstance(node, Definition)
        and getattr(node, "name", "<lambda>") == code.co_name
        and _first_line(node) == code.co_firstlineno
    ]
    if len(candidates) <= 1:
        return candidates[0] if candidates else None
    # Several lambdas share the line. Of nested ones that hold the code, the innermost is the last.
    best = max(reversed(candidates), key=lambda node: _instructions_within(node, code))
    return best if _instructions_within(best, code) else None


def _first_line(definition: Definition) -> int:
    decorators = getattr(definition, "decorator_list", [])
    return min(node.lineno for node in [definition, *decorators])


def _instructions_within(definition: Definition, code: CodeType) -> int:
    """How many instructions of the code come from the body of this lambda."""
    if not isinstance(definition, ast.Lambda):
        return 0
    body = definition.body
    start = (body.lineno, body.col_offset)
    end = (body.end_lineno or 0, body.end_col_offset or 0)
    return sum(
        start <= (line or 0, column or 0) and (end_line or 0, end_column or 0) <= end
        for line, end_line, column, end_column in code.co_positions()
        if end_column
    )


def _compiles_to(code: CodeType, module: ast.Module, definition: Definition) -> bool:
    """Is this text the source of the code?

    A script is compiled as a whole, and a notebook's cell one statement at a time. The two can
    differ in their bytecode, so both are tried.
    """
    statements = [node for node in module.body if definition in ast.walk(node)]
    flags = code.co_flags & __future__.annotations.compiler_flag | ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
    for unit in (module, ast.Module(statements, [])):
        compiled = compile(unit, code.co_filename, "exec", flags, dont_inherit=True)
        if code in nested_codes(compiled):
            return True
    return False


def _body(definition: Definition) -> list[ast.AST]:
    """The statements without a docstring."""
    if isinstance(definition, ast.Lambda):
        return [definition.body]
    has_docstring = ast.get_docstring(definition) is not None
    return list(definition.body[1:] if has_docstring else definition.body)


def _canonical(node: object) -> str:
    """A tree as text. Unlike `ast.dump` it leaves out empty fields, which each Python adds to."""
    if isinstance(node, list):
        return "[" + ",".join(map(_canonical, node)) + "]"
    if not isinstance(node, ast.AST):
        return ascii(node)
    if isinstance(node, ast.JoinedStr):  # Python 3.12 puts empty pieces into an f-string
        return _canonical(["f", *(part for part in node.values if _has_text(part))])
    fields = [
        f"{name}={_canonical(value)}"
        for name, value in sorted(ast.iter_fields(node))
        if name not in _IGNORED_FIELDS and value is not None and value != []
    ]
    return f"{type(node).__name__}({','.join(fields)})"


def _has_text(part: ast.expr) -> bool:
    return not isinstance(part, ast.Constant) or part.value != ""
