"""The commands that describe a model without solving it.

| command | public call | what it prints |
| --- | --- | --- |
| `show` | `generator` | The levels and the blocks of the generator, or the transition diagram. |
| `stability` | `stability` | The ergodicity condition, and whether it holds at the values. |
| `export` | `export` | The names of the files that it has written for another program. |
| `examples` | `example` | The example models, or the tables of the papers that they come from. |

Each function takes the model and the parsed options, and returns an `Output`. `args.values` holds
the parameters from --set.
"""

import dataclasses
from argparse import Namespace
from typing import Any, NamedTuple

import markovspec as ms
from markovspec import gallery
from markovspec.support.display import on_one_line, spell, text_table
from markovspec_backends import lazy_import

from .arguments import UsageError, arbitrary_laws, given, refuse
from .output import Output, json_value, number_text, paragraphs, save_plot, source_text


def show(model: ms.Model, args: Namespace) -> Output:
    """The structure of the generator: as text, LaTeX, a TikZ diagram, JSON or a picture."""
    if not args.plot:
        refuse(args, "blocks" if args.tikz else "blocks levels", "goes with --plot")
    generator = ms.generator(model, args.values)
    if args.plot:
        draw = ms.plots.blocks if args.blocks else ms.plots.diagram
        save_plot(draw(model, args.values, levels=args.levels), args.plot)
    if args.json:
        return Output("", _model_as_data(model, generator, args.values or {}))
    if args.tikz:
        return source_text(generator.tikz(args.levels))
    if args.latex:
        return source_text(generator.latex())
    title = "\n".join(map(on_one_line, model.title.splitlines()))
    return Output(paragraphs(title, repr(generator)), None)


def _model_as_data(model: ms.Model, generator: Any, values: dict[str, Any]) -> dict[str, Any]:
    """The declaration, and what was found of its structure, such as the number of phases."""
    with lazy_import:
        from markovspec.symbolic.generator.generator import blocks_of

    facts = blocks_of(generator).facts()
    return {
        "title": model.title,
        **{name.replace(" ", "_"): value for name, value in facts.items()},
        "parameters": model.parameters | values,
        "variables": model.variables,
        "rules": model.rules,
        "measures": model.measures,
    }


def stability(model: ms.Model, args: Namespace) -> Output:
    """The stability condition, the verdict at the values, and with --critical the boundary."""
    if bool(args.plot) != bool(args.over):
        raise UsageError("--plot and --over go together, to draw the region of two parameters.")
    if args.critical is None:
        refuse(args, "digits", "goes with --critical")
    if args.latex:
        refuse(args, "explain critical", "does not go with --latex")
    result = ms.stability(model, args.values, arbitrary=arbitrary_laws(args))
    if args.plot:
        with lazy_import:
            from markovspec.studies.grid import parse_grid

        save_plot(ms.plots.stable_region(model, parse_grid(args.over), args.values), args.plot)
    if args.latex:
        return source_text(result.latex())
    verdict = _verdict(model, result, args.values or {})
    data: dict[str, Any] = {
        "condition": _formula_text(result.condition),
        "sufficient": _formula_text(result.sufficient),
        "necessary": _formula_text(result.necessary),
        "assumptions": list(map(spell, result.assumptions)),
        "reason": result.reason,
        "latex": result.latex(),
        "holds": verdict.is_stable,
    }
    if args.explain:
        data["explanation"] = result.explain()
    lines = [f"{data['explanation']}\n" if args.explain else repr(result), verdict.sentence]
    if args.critical is not None:
        boundary = result.critical(args.critical, digits=args.digits)
        data["critical"] = {args.critical: json_value(boundary, args.digits)}
        lines.append(f"The boundary is at {args.critical} = {number_text(boundary, args.digits)}.")
    return Output("\n".join(line for line in lines if line).rstrip(), data)


def _formula_text(formula: object) -> str | None:
    return None if formula is None else spell(formula)


class _Verdict(NamedTuple):
    is_stable: bool | None  # None if that is undecided, or if a parameter has no value
    sentence: str


def _verdict(model: ms.Model, result: Any, values: dict[str, Any]) -> _Verdict:
    """Whether the model is stable at the values that are set, and the defaults of the rest."""
    if None in (model.parameters | values).values():
        return _Verdict(None, "")
    where = "At these values" if values else "At the default values"
    try:
        is_stable = result.holds()
        # A verdict ends in "(proved)" or "(estimated)".
        certainty = result.verdict().rpartition(" ")[2].strip("()")
    except (ms.AccuracyError, ms.LimitError):
        return _Verdict(None, f"{where}: undecided.")
    word = "stable" if is_stable else "not stable"
    return _Verdict(is_stable, f"{where}: {word}. That is {certainty}.")


def export(model: ms.Model, args: Namespace) -> Output:
    """Write the generator or a PRISM model, and name the files."""
    paths = ms.export(model, args.file, args.values, **given(args, "levels format"))
    # What is written to a pipe or a device must not be followed by its name.
    names = [str(path) for path in paths if path.is_file()]
    return Output("\n".join(names), {"files": names})


def examples(_: None, args: Namespace) -> Output:
    """The list of examples, the file of one, or with --tables the papers' tables computed anew."""
    if args.tables:
        with lazy_import:
            from markovspec.studies.papers import format_cells, reproduce

        cells = list(reproduce(args.name))
        data = [dataclasses.asdict(cell) | {"differs": cell.differs} for cell in cells]
        return Output(format_cells(cells), {"cells": data})
    if args.name is not None:
        text = gallery.path(args.name).read_text(encoding="utf-8")
        return Output(text.rstrip("\n"), {"name": args.name, "text": text}, is_source=True)
    titles = {name: gallery.example(name).title for name in gallery.names()}
    return Output(text_table((), list(titles.items())), {"examples": titles})
