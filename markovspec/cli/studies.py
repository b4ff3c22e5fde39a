"""The commands that solve more than once: verify, simulate and sweep."""

import contextlib
import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

import markovspec as ms
from markovspec.support.files import write_text
from markovspec_backends import lazy_import

from .arguments import UsageError, given, refuse, wait_options
from .output import NOT_VERIFIED, WRONG, Output, plain, remark, save_plot


def verify(model: ms.Model, args: Namespace) -> Output:
    found = ms.verify(
        model,
        args.values,
        wait=wait_options(args, args.wait),
        **given(args, "digits expect of idle to avoid start"),
    )
    data = {
        "ok": found.ok,
        "values": found.values,
        "reference": plain(found.reference, found.precision),
        "digits": found.digits,
        "wrong": found.wrong,
        "failures": found.failures,
        "residual": found.residual,
    }
    return Output(repr(found), data, NOT_VERIFIED if found.failures else WRONG * bool(found.wrong))


def simulate(model: ms.Model, args: Namespace) -> Output:
    if args.of is None:
        refuse(args, "idle", "goes with --of")
    found = ms.simulate(
        model,
        args.values,
        wait=wait_options(args, args.wait),
        **given(args, "seed events confidence of idle"),
    )
    data: dict[str, Any] = {
        "measures": {name: dataclasses.asdict(value) for name, value in found.measures.items()},
        "notes": found.notes,
        "seed": found.seed,
        "events": found.events,
        "confidence": found.confidence,
    }
    if found.maximum is not None:
        mean = dataclasses.asdict(found.maximum.mean())
        data["maximum"] = {"mean": mean, "periods": found.maximum.periods}
    if found.wait is not None:
        data["wait"] = {
            "mean": dataclasses.asdict(found.wait.mean()),
            "customers": found.wait.customers,
        }
    return Output(repr(found), data)


def sweep(model: ms.Model, args: Namespace) -> Output:
    with lazy_import:
        from markovspec.studies import tables

    if args.dask is not None and args.jobs is not None:
        raise UsageError("pass --jobs or --dask, not both.")
    if args.max_level is not None:
        refuse(args, "of", "does not go with --max-level")
    if args.csv and args.checkpoint and args.csv.resolve() == args.checkpoint.resolve():
        raise UsageError("--csv and --checkpoint must be two files.")
    grid, automatic = tables.parse_grid(args.over), _automatic_checkpoint(args)
    checkpoint = args.checkpoint or automatic
    options = given(args, "of max_level digits tol jobs")
    options["wait"] = wait_options(args, args.wait)
    if automatic and automatic.exists():
        remark(f'resuming from "{automatic}".')
    try:
        with _cluster(args.dask) as client:
            table = ms.sweep(
                model, grid, args.values, checkpoint=checkpoint, client=client, **options
            )
    except KeyboardInterrupt as interrupt:
        if args.csv and hasattr(interrupt, "table"):
            write_text(args.csv, tables.to_csv(interrupt.table, args.digits))
            remark(f'the finished rows are in "{args.csv}".')
        if checkpoint:
            remark("repeat the command to resume.")
        raise
    if args.csv:
        write_text(args.csv, tables.to_csv(table, args.digits))
    if args.plot:
        *by, x = grid
        results = list(table.columns[len(grid) : -1])
        save_plot(ms.plots.curves(table, x, results, by=by), args.plot)
    if automatic:
        automatic.unlink(missing_ok=True)
    text = (tables.to_latex if args.latex else tables.to_text)(table, args.digits)
    return Output(text, {"rows": plain(table.to_dict("records"), args.digits)})


def _automatic_checkpoint(args: Namespace) -> Path | None:
    """It lies beside the CSV until the sweep is complete."""
    csv: Path | None = args.csv
    if args.checkpoint or csv is None or (csv.exists() and not csv.is_file()):
        return None
    return csv.resolve().with_name(f"{csv.resolve().name}.checkpoint")


def _cluster(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        with lazy_import:
            import distributed
    except ImportError:
        raise ms.MarkovSpecError(
            '--dask needs Dask.\nInstall it with: pip install "dask[distributed]"'
        ) from None
    try:
        return distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ms.MarkovSpecError(f'no Dask scheduler answers at "{address}": {error}') from None
