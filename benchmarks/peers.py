"""Storm and LINE, and the random blocks on which G is compared."""

from __future__ import annotations

import itertools
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

_PRISM = """ctmc
module retrial
  n : [0..{levels}];
  j : [0..{K}];
  <> j < {K} -> 1 : (j' = j + 1);
  <> j = {K} & n < {levels} -> 1 : (n' = n + 1);
  <> j > 0 -> min(j, {c}) / ({c} * {rho}) : (j' = j - 1);
  <> j < {K} & n > 0 -> n * {gamma} : (n' = n - 1) & (j' = j + 1);
endmodule
rewards "orbit" true : n; endrewards
rewards "busy" true : j; endrewards
rewards "full" j = {K} : 1; endrewards
"""


def storm_mmck_retrial(**values: Any) -> list[float]:
    """Storm with the settings that make it both right and fast."""
    import stormpy
    from stormpy import developer

    settings = stormpy.Environment()
    settings.solver().set_linear_equation_solver_type(developer.EquationSolverType.EIGEN)
    settings.solver().force_exact = True
    method = developer.SteadyStateDistributionAlgorithm.EXPECTED_VISITING_TIMES
    settings.modelchecker().steady_state_distribution_algorithm = method
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "retrial.prism")).write_text(_PRISM.format(**values))
        chain = stormpy.build_model(stormpy.parse_prism_program(str(path)))
    found = developer.compute_steady_state_distribution_with_sparse_engine(settings, chain)
    vector = np.array(found.get_value_vector())
    return [vector @ chain.reward_models[name].state_rewards for name in ("orbit", "busy", "full")]


def storm_closed_ring(jobs: int) -> list[float]:
    """Storm with GMRES, the quickest of its solvers here that gives ten digits."""
    import stormpy
    from stormpy import developer

    lines = [f"{name} : [0..{jobs}];" for name in "abcde"] + ["<> e > 0 -> 1 : (e' = e - 1);"]
    lines += [
        f"<> {x} > 0 -> 1 : ({x}' = {x} - 1) & ({y}' = {y} + 1);"
        for x, y in itertools.pairwise("abcde")
    ]
    lines += [f"<> a + b + c + d + e < {jobs} -> 1 : (a' = a + 1);", "endmodule"]
    text = "\n".join(["ctmc module ring", *lines, 'rewards "first" true : a; endrewards'])
    settings = stormpy.Environment()
    settings.solver().set_linear_equation_solver_type(developer.EquationSolverType.GMMXX)
    method = developer.SteadyStateDistributionAlgorithm.EQUATION_SYSTEM
    settings.modelchecker().steady_state_distribution_algorithm = method
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "ring.prism")).write_text(text)
        chain = stormpy.build_model(stormpy.parse_prism_program(str(path)))
    found = developer.compute_steady_state_distribution_with_sparse_engine(settings, chain)
    return [np.array(found.get_value_vector()) @ chain.reward_models["first"].state_rewards]


def line_g(blocks: list[Any]) -> Any:
    """G by LINE's fastest native routine for these blocks."""
    from line_solver.lib.thirdparty import smc

    if len(blocks) == 3:
        return smc.qbd_cr(*blocks)["G"]
    size = len(blocks[0])
    steps = np.hstack(blocks) / -blocks[1].diagonal().min()
    steps[:, size : 2 * size] += np.eye(size)
    return smc.mg1_fi(steps, "ShiftU-Based")


def random_blocks(size: int, count: int, seed: int, stiff: bool = False) -> list[Any]:
    """Dense generator blocks [down, local, up1, ...] at load 0.99.

    If `stiff`, the phases form four clusters that are joined at a rate near 1e-6.
    """
    blocks = np.random.default_rng(seed).random((count, size, size)) / size
    blocks[2:] *= (0.9 ** np.arange(count - 2))[:, None, None]
    if stiff:
        cluster = np.arange(size) % 4
        blocks *= np.where(cluster[:, None] == cluster, 4, 1e-6)
        blocks[2:] *= (0.7 + 0.2 * cluster)[:, None]
    for _ in range(20):
        total = blocks.sum(axis=0)
        system = total - np.diag(total.sum(axis=1))
        system[:, 0] = 1
        moves = blocks.sum(axis=2) @ np.linalg.solve(system.T, np.eye(size)[0])
        blocks[2:] *= 0.99 * moves[0] / (np.arange(1, count - 1) @ moves[2:])
    np.fill_diagonal(blocks[1], 0)
    np.fill_diagonal(blocks[1], -blocks.sum(axis=(0, 2)))
    return list(blocks)
