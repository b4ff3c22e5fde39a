"""Each cell agrees with the oracle, or ends in a listed refusal. `--long` runs the full product."""

import pytest

from . import plan
from .cells import Cell
from .refusals import REFUSALS


def pytest_generate_tests(metafunc):
    if "cell" in metafunc.fixturenames:
        seeds = metafunc.config.getoption("--long")
        cells = [cell for seed in range(seeds) for cell in plan.full(seed)] or plan.quick()
        metafunc.parametrize("cell", cells, ids=str)


def test_cell(cell):
    for fault in cell.known_faults():
        pytest.xfail(fault.reason)
    cell.run()


@pytest.mark.parametrize("refusal", REFUSALS, ids=lambda refusal: refusal.witness)
def test_a_listed_refusal_still_happens(refusal):
    """If this fails, the package has learnt something: remove the refusal, or narrow it."""
    assert Cell.named(refusal.witness).run().refusal == refusal
