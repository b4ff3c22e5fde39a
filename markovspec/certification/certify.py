"""`certify` and `check_certificate`: intervals that are proved to hold the true values.

For a stationary mean, a hitting probability or a mean passage time, a solver proposes an
approximate solution of Poisson's equation and a Lyapunov function. An independent checker then
derives an interval from them in exact arithmetic, with all rounding and the whole infinite tail
included. The proof can be saved as a certificate, and checked again later without any solver.

This file reads the arguments of the two calls. The *subject* of a proof is what its results are
about: the stationary law (no keys), the maximum of `of` in a busy period that ends when `idle`
holds, or the passage to the condition `to` that avoids `avoid`.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

from markovspec._pickling import reproducible
from markovspec.analyses.results.interval import Interval
from markovspec.errors import ModelError
from markovspec.language.binding import with_values
from markovspec.language.declaration import declaration_of
from markovspec.language.expressions import Formula, Values, tree
from markovspec.language.model import Model
from markovspec.language.reading import read_state
from markovspec.proof import certificate
from markovspec.proof.binding import BoundModel, bind_exactly
from markovspec.proof.values import NotProved
from markovspec.support.display import Rows, Tabular
from markovspec.support.files import read_path
from markovspec.support.guards import within_memory
from markovspec.support.limits import require
from markovspec.support.precision import whole_number

from .results import Certificate, MaximumCertificate, PassageCertificate


@reproducible
def certify(
    model: Model,
    values: Values = None,
    digits: int = 12,
    *,
    of: Formula | None = None,
    idle: Formula | None = None,
    to: Formula | None = None,
    avoid: Formula | None = None,
    start: Values = None,
) -> Certificate | MaximumCertificate | PassageCertificate:
    """Prove intervals for the stationary law, for a maximum in a busy period, or for a passage.

    Parameters
    ----------
    model : Model
        It may have one unbounded variable. Its clocks must be of phase type, or count slots.
    values : mapping, optional
        Values of parameters, in place of their defaults. Decimals are exact: 0.1 is one tenth.
    digits : int, default 12
        Each interval is narrower than a tenth of a unit in the last of this many digits.
    of : expression, optional
        Prove the law of the maximum of this expression in a busy period.
    idle : condition, optional
        With `of`: the states that end a busy period. By default it is the model's start state.
    to : condition, optional
        Prove the probability and the mean time of the first passage to these states.
    avoid : condition, optional
        With `to`: the passage fails if it comes to these states first.
    start : mapping, optional
        Start values of variables, in place of the model's own.

    Returns
    -------
    Certificate, MaximumCertificate or PassageCertificate
        Its methods give intervals, whose ends `low` and `high` are fractions. Each kind also has
        `interval`, `judge`, `explain` and `save`.

    Raises
    ------
    AccuracyError
        If there is no proof. The message gives the reason.
    UnstableError
        If the stationary law is asked for, and there is none.
    ModelError
        If the model, the values or the question are invalid.

    Examples
    --------
    >>> import markovspec as ms
    >>> proved = ms.certify(ms.example("mmc"), {"c": 1, "lambda": 0.25}, digits=6)
    >>> "1/3" in proved.mean("n")
    True
    >>> proved.judge("n", "0.3334")
    False
    """
    digits = whole_number(digits, "digits", 1)
    require("digits", digits, "The precision")
    if of is not None and to is not None:
        raise ModelError("pass of= for a maximum or to= for a passage, not both.")
    if idle is not None and of is None:
        raise ModelError("idle= goes with of=.")
    if avoid is not None and to is None:
        raise ModelError("avoid= goes with to=.")
    declared = with_values(declaration_of(model), values)
    at_own_start = bound = bind_exactly(declared)
    if start is not None:
        declared = replace(declared, start={**declared.start, **read_state(declared, start)})
        bound = bind_exactly(declared)
    if of is not None and (idle is None or start is None):
        if idle is not None and not _holds_only_at_start(at_own_start, idle):
            raise NotProved(
                "among several idle states, busy periods begin as they do in the long run. "
                "Pass start= for the first one from a state"
            )
        idle = str(at_own_start.is_start())
    given = {"of": of, "idle": idle, "to": to, "avoid": avoid}
    subject = {key: str(declared.question(text)) for key, text in given.items() if text is not None}
    if of is not None:
        return MaximumCertificate(bound, subject, digits)
    if to is not None:
        return PassageCertificate(bound, subject, digits)
    return Certificate(bound, subject, digits)


def _holds_only_at_start(model: BoundModel, idle: Formula) -> bool:
    """Does the condition plainly hold in one state of the chain, which is its start?"""
    equations = tree.parts(model.read(idle, "idle", condition=True), "and")
    return not model.laws and set(equations) == set(tree.parts(model.is_start(), "and"))


class Checked(Tabular):
    """What a valid certificate proves.

    Attributes
    ----------
    model : Model
        The model in the certificate, with its values and its start. The claims are about this one.
    subject : dict of str to str
        The expressions `of` and `idle` of a maximum, or `to` and `avoid` of a passage. It is empty
        if the claims are about the stationary law.
    claims : dict of str to Interval
        The proved interval of each result.
    """

    def __init__(
        self, model: Model, subject: Mapping[str, str], claims: dict[str, Interval]
    ) -> None:
        self.model = model
        self.subject = dict(subject)
        self.claims = claims

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        rows = [(key, text, "") for key, text in self.subject.items()]
        rows += [self._row(name, interval) for name, interval in self.claims.items()]
        return (), rows, "The certificate is valid: each interval is proved for the model in it."

    def _row(self, name: str, interval: Interval) -> tuple[str, str, str]:
        """A claim as it is shown. The author of a certificate is free to name a measure "n", or
        like an interval, so its definition goes with it, and only a plain name is shown."""
        definition = None if self.subject else declaration_of(self.model).measures.get(name)
        if definition is None:
            label = " ".join(name.split())
            return label if label.isprintable() else ascii(label), repr(interval), ""
        if name.isprintable() and "[" not in name:
            return name, repr(interval), f"the mean of {definition}"
        return f"({definition})", repr(interval), ""


@within_memory
def check_certificate(path: str | os.PathLike[str]) -> Checked:
    """Prove the claims of a saved certificate again, without any solver.

    Parameters
    ----------
    path : str or path
        A file that the method `save` of a result of `certify` wrote.

    Returns
    -------
    Checked
        The `model` in the file, the `subject` of the claims, and the `claims` themselves.

    Raises
    ------
    AccuracyError
        If the file is damaged, or if one of its claims does not follow from its proofs.
    ModelError
        If the file cannot be read, or if the model in it is invalid.

    Examples
    --------
    >>> import os, tempfile
    >>> import markovspec as ms
    >>> proved = ms.certify(ms.example("mmc"), digits=3)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     proved.save(os.path.join(folder, "mmc.json"))
    ...     checked = ms.check_certificate(os.path.join(folder, "mmc.json"))
    >>> checked.claims == proved.measures
    True
    """
    try:
        data = read_path(path).read_bytes()
    except OSError as error:
        raise ModelError(f'cannot read "{path}": {error.strerror}.') from None
    model, subject, claims = certificate.check(data)
    return Checked(model, subject, {name: Interval(*ends) for name, ends in claims.items()})
