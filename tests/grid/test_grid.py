"""Each cell agrees with the oracle, or ends in a listed refusal. `--long` runs the full product."""

import pytest

from . import plan
from .cells import Cell
from .refusals import REFUSALS

# Cells that have shown a fault which the quick draw may miss
KEPT = [
    "far_tails:two_unbounded",
    "far_tails:unbounded+rare_flag",
    "formula_with_a_kink:unbounded",
    "formulas:unbounded+copies+erlang",
    "further_formulas:batches+discrete:1",
    "generator:unbounded+patience_clocks:101",
    "passage_down:slow_state+whole_functions",
    "proved_means:slow_state+lower_end",
    "proved_means:slow_state+batches+rare_flag:3",
    "stability:slots+unbounded",
    "transient:slots+overload",
    "transient_from_the_long_run:slow_state+named_values:505",
    "verified_means:unbounded+exponential+law_reads_state+erlang_arrivals",
    "wait_of_one_stream:unbounded+one_state_only",
    "wait_plot:two_unbounded+geometric_batches+far_threshold:101",
]


def pytest_generate_tests(metafunc):
    if "cell" in metafunc.fixturenames:
        seeds = metafunc.config.getoption("--long")
        cells = [cell for seed in range(seeds) for cell in plan.full(seed)] or plan.quick()
        kept = [cell for cell in map(Cell.named, KEPT) if cell not in cells]
        metafunc.parametrize("cell", cells + kept, ids=str)


def test_cell(cell):
    for fault in cell.known_faults():
        pytest.xfail(fault.reason)
    cell.run()


@pytest.mark.parametrize("refusal", REFUSALS, ids=lambda refusal: refusal.witness)
def test_a_listed_refusal_still_happens(refusal):
    """If this fails, the package has learnt something: remove the refusal, or narrow it."""
    assert Cell.named(refusal.witness).run().refusal == refusal
