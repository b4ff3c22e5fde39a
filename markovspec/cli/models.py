"""The commands about a model itself: show, stability, export and examples."""

import dataclasses
from argparse import Namespace
from typing import Any

import markovspec as ms
from markovspec import gallery
from markovspec.support.display import text_table
from markovspec_backends import lazy_import

from .arguments import UsageError, given, open_rules, refuse
from .output import Output, number, paragraphs, plain, save_plot


def show(model: ms.Model, args: Namespace) -> Output:
    if not args.plot:
        refuse(args, "blocks" if args.tikz else "blocks levels", "goes with --plot")
    found = ms.generator(model, args.values)
    if args.plot:
        draw = ms.plots.blocks if args.blocks else ms.plots.diagram
        save_plot(draw(model, args.values, levels=args.levels), args.plot)
    if args.json:
        with lazy_import:
            from markovspec.symbolic.generator.generator import blocks_of

        facts = {name.replace(" ", "_"): value for name, value in blocks_of(found).facts().items()}
        parts = {"parameters": model.parameters | (args.values or {}), "variables": model.variables}
        parts |= {"rules": model.rules, "measures": model.measures}
        return Output("", {"title": model.title} | facts | parts)
    if args.tikz:
        return Output(found.tikz(args.levels), None)
    return Output(found.latex() if args.latex else paragraphs(model.title, repr(found)), None)


def stability(model: ms.Model, args: Namespace) -> Output:
    with lazy_import:
        from markovspec.support.display import spell

    if bool(args.plot) != bool(args.over):
        raise UsageError("--plot and --over go together, to draw the region of two parameters.")
    if args.critical is None:
        refuse(args, "digits", "goes with --critical")
    if args.latex:
        refuse(args, "explain critical", "does not go with --latex")
    found = ms.stability(model, args.values, arbitrary=open_rules(args))
    if args.plot:
        with lazy_import:
            from markovspec.studies.tables import parse_grid

        save_plot(ms.plots.stable_region(model, parse_grid(args.over), args.values), args.plot)
    if args.latex:
        return Output(found.latex(), None)
    holds, verdict = _verdict(model, found, args.values or {})
    data: dict[str, Any] = {
        "condition": None if found.condition is None else spell(found.condition),
        "sufficient": None if found.sufficient is None else spell(found.sufficient),
        "necessary": None if found.necessary is None else spell(found.necessary),
        "assumptions": list(map(spell, found.assumptions)),
        "reason": found.reason,
        "latex": found.latex(),
        "holds": holds,
    }
    lines = [found.explain() + "\n" if args.explain else repr(found), verdict]
    if args.explain:
        data["explanation"] = found.explain()
    if args.critical is not None:
        value = found.critical(args.critical, digits=args.digits)
        data["critical"] = {args.critical: plain(value, args.digits)}
        lines.append(f"The boundary is at {args.critical} = {number(value, args.digits)}.")
    return Output("\n".join(filter(None, lines)).rstrip(), data)


def _verdict(model: ms.Model, found: Any, values: dict[str, Any]) -> tuple[bool | None, str]:
    """At the values that are set, and the defaults of the rest."""
    if None in (model.parameters | values).values():
        return None, ""
    where = "At these values" if values else "At the default values"
    try:
        holds, label = found.holds(), found.verdict().rpartition(" ")[2]
    except (ms.AccuracyError, ms.LimitError):
        return None, f"{where}: undecided."
    return holds, f"{where}: {'stable' if holds else 'not stable'}. That is {label.strip('()')}."


def export(model: ms.Model, args: Namespace) -> Output:
    paths = ms.export(model, args.file, args.values, **given(args, "levels format"))
    # What is written to a pipe or a device must not be followed by its name.
    names = [str(path) for path in paths if path.is_file()]
    return Output("\n".join(names), {"files": names})


def examples(_: None, args: Namespace) -> Output:
    if args.tables:
        with lazy_import:
            from markovspec.studies.papers import format_cells, reproduce

        cells = list(reproduce(args.name))
        data = [dataclasses.asdict(cell) | {"differs": cell.differs} for cell in cells]
        return Output(format_cells(cells), {"cells": data})
    if args.name is not None:
        text = gallery.path(args.name).read_text(encoding="utf-8")
        return Output(text.rstrip("\n"), {"name": args.name, "text": text})
    titles = {name: gallery.example(name).title for name in gallery.names()}
    return Output(text_table((), list(titles.items())), {"examples": titles})
