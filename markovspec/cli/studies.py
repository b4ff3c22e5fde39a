"""The commands that check a solve by other means, or repeat it over a grid.

| command | public call | what it prints |
| --- | --- | --- |
| `verify` | `verify` | How many digits agree with a second solve, and if a printed value does. |
| `simulate` | `simulate` | Confidence intervals for the measures, from one long run. |
| `sweep` | `sweep` | A table with a row for each combination of the values in --over. |

Each function takes the model and the parsed options, and returns an `Output`. `args.values` holds
the parameters from --set.
"""

import contextlib
import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

import markovspec as ms
from markovspec.support.files import write_text
from markovspec_backends import lazy_import

from .arguments import UsageError, given, refuse, wait_options
from .output import NOT_VERIFIED, WRONG, Output, json_value, remark, save_plot, source_text


def verify(model: ms.Model, args: Namespace) -> Output:
    """The verification. Its exit status tells a script whether a check or an expectation failed."""
    result = ms.verify(
        model,
        args.values,
        wait=wait_options(args, args.wait),
        **given(args, "digits expect of idle to avoid start"),
    )
    data = {
        "ok": result.ok,
        "values": result.values,
        "reference": json_value(result.reference, result.precision),
        "digits": result.digits,
        "wrong": result.wrong,
        "failures": result.failures,
        "residual": result.residual,
    }
    if result.failures:
        return Output(repr(result), data, NOT_VERIFIED)
    return Output(repr(result), data, WRONG if result.wrong else 0)


def simulate(model: ms.Model, args: Namespace) -> Output:
    """Estimates of the measures, and on request of the maximum in a busy period and of a wait."""
    if args.of is None:
        refuse(args, "idle", "goes with --of")
    result = ms.simulate(
        model,
        args.values,
        wait=wait_options(args, args.wait),
        **given(args, "seed events confidence of idle"),
    )
    data: dict[str, Any] = {
        "measures": {name: dataclasses.asdict(value) for name, value in result.measures.items()},
        "notes": result.notes,
        "seed": result.seed,
        "events": result.events,
        "confidence": result.confidence,
    }
    if result.maximum is not None:
        mean_maximum = dataclasses.asdict(result.maximum.mean())
        data["maximum"] = {"mean": mean_maximum, "periods": result.maximum.periods}
    if result.wait is not None:
        mean_wait = dataclasses.asdict(result.wait.mean())
        data["wait"] = {"mean": mean_wait, "customers": result.wait.customers}
    return Output(repr(result), data)


def sweep(model: ms.Model, args: Namespace) -> Output:
    """The table of a sweep. With --csv, an interrupted one resumes when it is run again."""
    with lazy_import:
        from markovspec.studies import tables
        from markovspec.studies.grid import parse_grid

    _check_sweep_options(args)
    grid = parse_grid(args.over)
    automatic_checkpoint = _automatic_checkpoint(args)
    checkpoint = args.checkpoint or automatic_checkpoint
    options = given(args, "of max_level digits tol jobs")
    options["wait"] = wait_options(args, args.wait)
    if automatic_checkpoint and automatic_checkpoint.exists():
        remark(f'resuming from "{automatic_checkpoint}".')
    try:
        with _dask_client(args.dask) as client:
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
        *other_parameters, last_parameter = grid
        results = list(table.columns[len(grid) : -1])  # between the parameters and the reasons
        save_plot(ms.plots.curves(table, last_parameter, results, by=other_parameters), args.plot)
    if automatic_checkpoint:
        automatic_checkpoint.unlink(missing_ok=True)
    if args.latex:
        return source_text(tables.to_latex(table, args.digits))
    rows = json_value(table.to_dict("records"), args.digits)
    return Output(tables.to_text(table, args.digits), {"rows": rows})


def _check_sweep_options(args: Namespace) -> None:
    if args.dask is not None and args.jobs is not None:
        raise UsageError("pass --jobs or --dask, not both.")
    if args.max_level is not None:
        refuse(args, "of", "does not go with --max-level")
    if args.csv and args.checkpoint and args.csv.resolve() == args.checkpoint.resolve():
        raise UsageError("--csv and --checkpoint must be two files.")


def _automatic_checkpoint(args: Namespace) -> Path | None:
    """The file of finished rows that lies beside the CSV until the sweep is complete.

    There is none if the user names a checkpoint, or if the CSV goes to a pipe or a device.
    """
    csv: Path | None = args.csv
    if args.checkpoint or csv is None or (csv.exists() and not csv.is_file()):
        return None
    return csv.resolve().with_name(f"{csv.resolve().name}.checkpoint")


def _dask_client(address: str | None) -> contextlib.AbstractContextManager[Any]:
    """A connection to the Dask scheduler at this address. Without one, the client is None."""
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
