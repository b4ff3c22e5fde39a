"""The command `python tests/grid`: run cells, and shrink those that fail."""

import argparse
import collections
import contextlib
import pprint
import re
import signal
import time
import traceback
import warnings

from . import plan
from .cells import Cell
from .oracle import OutOfReach


class TooSlow(BaseException):
    """Not an `Exception`, so that the package does not catch it."""


OTHER_ENDS = {TooSlow: "too slow", OutOfReach: "beyond the oracle"}


@contextlib.contextmanager
def _limited(seconds):
    def interrupt(*_):
        raise TooSlow(f"no answer in {seconds} processor seconds")

    if not hasattr(signal, "setitimer"):  # Windows
        yield
        return
    signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds, 1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def _attempt(cell, seconds):
    """The cell's outcome, or what it has raised."""
    try:
        with _limited(seconds):
            return cell.run()
    except (Exception, TooSlow) as error:
        return error


def _kind(error):
    """What stays the same as a failing cell shrinks: the type, and the first words."""
    return type(error), re.findall(r"[A-Za-z]+", str(error))[:1]


def shrunk(cell, error, seconds):
    """A cell that fails in the same way, and from which no feature can be left out."""
    for name in reversed(cell.features):
        smaller = cell._replace(features=tuple(x for x in cell.features if x != name))
        if plan.is_complete(smaller):
            other = _attempt(smaller, seconds)
            if isinstance(other, BaseException) and _kind(other) == _kind(error):
                cell, error = smaller, other
    return cell, error


def _describe(error):
    frames = traceback.extract_tb(error.__traceback__)
    asked = [frame for frame in frames if "checks" in frame.filename]
    in_oracle = any("oracle" in frame.filename for frame in frames)
    place = f"{asked[-1].name}, line {asked[-1].lineno}" if asked else "the draw"
    message = " ".join(str(error).split())[:400]
    return f"{type(error).__name__} ({place}{', in the oracle' * in_oracle}): {message}"


def _arguments():
    parser = argparse.ArgumentParser(prog="python tests/grid", description=__doc__)
    parser.add_argument("cells", nargs="*", help="CHECK:FEATURE+FEATURE:SEED; default: a draw")
    parser.add_argument("--long", action="store_true", help="the full product, not a quick draw")
    parser.add_argument("--seed", type=int, default=0, help="of the first draw")
    parser.add_argument("--seeds", type=int, default=1, help="the number of draws")
    parser.add_argument("--match", default="", help="only cells whose names match this pattern")
    parser.add_argument("--minutes", type=float, help="stop after so many")
    parser.add_argument("--seconds", type=float, default=60, help="of the processor, for a cell")
    parser.add_argument("--known", action="store_true", help="also the cells of known faults")
    parser.add_argument("--shrink", action="store_true", help="leave features out of a failure")
    parser.add_argument("--show", action="store_true", help="print the model, and a traceback")
    parser.add_argument("--verbose", action="store_true", help="print each cell, with its time")
    return parser.parse_args()


def _chosen(arguments):
    yield from map(Cell.named, arguments.cells)
    draw = plan.full if arguments.long else plan.quick
    for seed in range(arguments.seed, arguments.seed + arguments.seeds * (not arguments.cells)):
        yield from (cell for cell in draw(seed) if re.search(arguments.match, str(cell)))


def main():
    arguments = _arguments()
    warnings.simplefilter("error", RuntimeWarning)
    counts = collections.Counter()
    deadline = time.monotonic() + 60 * (arguments.minutes or float("inf"))
    for cell in _chosen(arguments):
        if time.monotonic() > deadline:
            break
        if cell.known_faults() and not (arguments.cells or arguments.known):
            counts["left out as known faults"] += 1
            continue
        begin = time.process_time()
        outcome = _attempt(cell, arguments.seconds)
        spent = time.process_time() - begin
        counts["cells"] += 1
        if isinstance(outcome, BaseException):
            counts[OTHER_ENDS.get(type(outcome), "failures")] += 1
            if arguments.shrink and not isinstance(outcome, TooSlow):
                cell, outcome = shrunk(cell, outcome, arguments.seconds)
            print(f"FAILED {cell} {spent:.1f} s\n    {_describe(outcome)}", flush=True)
            if arguments.show:
                traceback.print_exception(outcome)
        else:
            counts["listed refusals" if outcome.refusal else "in agreement"] += 1
            counts["comparisons"] += outcome.agreements
            if arguments.verbose:
                print(
                    f"{'refused' if outcome.refusal else 'agreed'} {cell} {spent:.1f} s", flush=True
                )
        if arguments.show:
            case = cell.case()
            print(f"ms.Model(**{pprint.pformat(case.declared, width=140, sort_dicts=False)})")
            print(f"values = {case.values}")
    print(", ".join(f"{count} {what}" for what, count in counts.items()))
    return int(any(counts[end] for end in ("failures", *OTHER_ENDS.values())))
