"""Identifiers for the language of the model checkers PRISM and Storm.

A model's names may hold any letters, and may be words that those programs reserve, such as `rate`
or `P`. Each gets an identifier in ASCII that is as close to it as can be: `λ` becomes `lambda`, and
`rate` becomes `rate_`.
"""

import re
import unicodedata

_RESERVED = re.compile(
    "[ACEFGIPRSTUWX]|[PRT]?(min|max){1,2}|LRA|bool|ceil|clock|const|ct?mc|ctmdp|double|dtmc|false|"
    "filter|floor|formula|func|global|int|label|log|logarithm|ma|mdp|mod|multi|nondeterministic|of|"
    "pomdp|popta|pow|prob|probabilistic|pta|quantile|rate|round|smg|stochastic|true|deadlock|"
    "(end)?(init|invariant|module|observables?|player|rewards|system)"
)


class Names:
    """Hands out identifiers that all differ."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def add(self, *names: str) -> dict[str, str]:
        """The identifier of each name. Those that are valid as they stand get the first choice."""
        identifiers = {}
        for name in sorted(names, key=lambda name: _identifier(name) != name):
            word = _identifier(name)
            while word in self._taken:
                word += "_"
            self._taken.add(word)
            identifiers[name] = word
        return {name: identifiers[name] for name in names}


def _identifier(name: str) -> str:
    word = "".join(map(_in_ascii, unicodedata.normalize("NFKD", name)))
    if not word[:1].isalpha():
        word = "x" + word
    return word + "_" if _RESERVED.fullmatch(word) else word


def _in_ascii(sign: str) -> str:
    """A Greek letter by its name, an accent as nothing, and any other sign by its code."""
    if sign.isascii():
        return sign if sign.isalnum() else "_"
    unicode_name = unicodedata.name(sign, "").lower()
    if unicode_name.startswith("greek"):
        return unicode_name.split()[-1].replace("lamda", "lambda")
    return "" if unicodedata.combining(sign) else f"u{ord(sign):x}"
