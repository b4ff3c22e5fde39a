"""Runs the contests that are named, or all, and prints the medians as a Markdown table."""

from __future__ import annotations

import argparse
import os
import statistics
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .contests import Contest
    from .processes import Row


def compete(contest: Contest) -> Row:
    """Time both sides in turn, after a warm-up, and check each pair of results."""
    import numpy as np

    for turn in range(3 if contest.rounds > 3 else 1):
        contest.ours(100 + turn)
    times: tuple[list[float], list[float]] = [], []
    for turn in range(contest.rounds):
        results = []
        for side, record in zip((contest.ours, contest.theirs), times, strict=True):
            begin = time.perf_counter()
            results.append(side(turn))
            record.append(time.perf_counter() - begin)
        ours, theirs = map(np.array, results)
        difference = np.max(np.abs(ours - theirs) / np.abs(ours).max())
        if contest.tolerance is not None and not difference <= contest.tolerance:
            raise SystemExit(f"{contest.work}: the results differ by {float(difference):.1e}.")
    ours, theirs = map(statistics.median, times)
    return contest.work, contest.against, ours, theirs, "s"


def spell(value: float, unit: str) -> str:
    return f"{1000 * value:.3g} ms" if unit == "s" and value < 0.9995 else f"{value:.3g} {unit}"


def main() -> None:
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")  # before numpy is imported
    from . import (
        contests,
        hard_contests,
        mass_contests,
        phases_contests,
        sparse_contests,
        waits_contests,
    )
    from .processes import memory, starts

    known = contests.CONTESTS | hard_contests.HARD_CONTESTS
    for module in (sparse_contests, phases_contests, mass_contests, waits_contests):
        known |= module.CONTESTS
    whole = {"memory": memory, "starts": starts}
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join([*known, *whole]))
    names = parser.parse_args().names or [*known, *whole]
    if strange := set(names) - {*known, *whole}:
        parser.error(f"no such contest: {', '.join(sorted(strange))}")
    print("| work | against | ours | theirs | theirs / ours |\n| --- | --- | --: | --: | --: |")
    for name in names:
        rows = whole[name]() if name in whole else [compete(known[name])]
        for work, against, ours, theirs, unit in rows:
            figures = f"{spell(ours, unit)} | {spell(theirs, unit)} | {theirs / ours:.3g}"
            print(f"| {work} | {against} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
