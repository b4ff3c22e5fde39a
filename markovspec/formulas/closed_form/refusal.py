"""The error for a model that has no closed form here."""

from markovspec.errors import ModelError


class NoClosedForm(ModelError):
    """One method does not apply. Another may."""


def refusal(reason: str) -> NoClosedForm:
    return NoClosedForm(f"no closed form: {reason}.\nUse stationary.")
