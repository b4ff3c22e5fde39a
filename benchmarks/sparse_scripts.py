"""Scripts and Storm for chains with many variables, or with time scales far apart."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spl

from .hard_scripts import _relaxed


def _generator(edges: list[tuple[Any, Any, Any]], size: int) -> Any:
    """From triples of a rate, sources and targets."""
    rate = np.concatenate([np.broadcast_to(rate, source.shape) for rate, source, _ in edges])
    source = np.concatenate([source for _, source, _ in edges])
    target = np.concatenate([target for _, _, target in edges])
    rates = sp.csr_matrix((rate, (source, target)), (size, size))
    return rates - sp.diags(np.asarray(rates.sum(axis=1)).ravel())


def polling(stations: int, load: float) -> float:
    """The probability that a customer waits at the first station, by Gauss–Seidel."""
    buffers = 1 << stations
    code = np.arange(2 * stations * buffers)
    is_serving_none = (code // buffers % 2 == 1) & (code >> (code // (2 * buffers)) & 1 == 0)
    number = np.cumsum(~is_serving_none) - 1
    code = code[~is_serving_none]
    at, busy, full = code // (2 * buffers), code // buffers % 2, code % buffers
    moved_on = (at + 1) % stations * 2 * buffers + (full & ~(1 << at))
    after_look = np.where(full >> at & 1, code + buffers, moved_on)
    edges = [
        (200.0, number[code[busy == 0]], number[after_look[busy == 0]]),
        (1.0, number[code[busy == 1]], number[moved_on[busy == 1]]),
    ]
    for station in range(stations):
        empty = code[full >> station & 1 == 0]
        edges.append((load / stations, number[empty], number[empty + (1 << station)]))
    law = _relaxed(_generator(edges, len(code)))
    return float(law[(full & 1 == 1) & ~((at == 0) & (busy == 1))].sum())


def storm_polling(stations: int, load: float) -> float:
    """The same by Storm with GMRES. Only by visiting times does that give ten digits."""
    import stormpy
    from stormpy import developer

    lines = [f"at : [0..{stations - 1}];", "busy : [0..1];"]
    lines += [f"f{i} : [0..1];" for i in range(stations)]
    for i in range(stations):
        move_on = f"(at' = {(i + 1) % stations})"
        lines += [
            f"<> f{i} = 0 -> {load / stations!r} : (f{i}' = 1);",
            f"<> at = {i} & busy = 0 & f{i} = 0 -> 200 : {move_on};",
            f"<> at = {i} & busy = 0 & f{i} = 1 -> 200 : (busy' = 1);",
            f"<> at = {i} & busy = 1 -> 1 : (busy' = 0) & (f{i}' = 0) & {move_on};",
        ]
    reward = 'rewards "waits" f0 = 1 & !(at = 0 & busy = 1) : 1; endrewards'
    settings = stormpy.Environment()
    settings.solver().set_linear_equation_solver_type(developer.EquationSolverType.GMMXX)
    method = developer.SteadyStateDistributionAlgorithm.EXPECTED_VISITING_TIMES
    settings.modelchecker().steady_state_distribution_algorithm = method
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "polling.prism")
        path.write_text("\n".join(["ctmc module polling", *lines, "endmodule", reward]))
        chain = stormpy.build_model(stormpy.parse_prism_program(str(path)))
    law = developer.compute_steady_state_distribution_with_sparse_engine(settings, chain)
    return float(np.array(law.get_value_vector()) @ chain.reward_models["waits"].state_rewards)


def slow_queue(places: int, slow: float) -> float:
    """The mean of the first of three coupled queues, by a sparse LU with one state pinned."""
    side = places + 1
    state = np.arange(side**3)
    a, b, c = np.unravel_index(state, (side,) * 3)
    rules = [
        (a < places, side**2, 0.8 + 0.1 * (c > places // 2)),
        (a > 0, -(side**2), 1 + 0 * a),
        (b < places, side, 0.5 + 0.5 * a / places),
        (b > 0, -side, 1 + 0 * b),
        (c < places, 1, slow * (0.7 + 0.6 * b / places)),
        (c > 0, -1, slow + 0 * c),
    ]
    edges = [(rate[fires], state[fires], state[fires] + step) for fires, step, rate in rules]
    balance = _generator(edges, len(state)).T.tocsc()
    factors = spl.splu(balance[1:, 1:], permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
    weights = np.append(1, factors.solve(-balance[1:, 0].toarray().ravel()))
    return float(weights @ a / weights.sum())
