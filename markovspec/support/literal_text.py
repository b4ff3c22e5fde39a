r"""Labels of plots that are shown as they are written, and never run as TeX.

A label is often the name of a measure, and so comes from a model file. matplotlib would read
`$...$` in it as a formula. With `text.usetex`, or under its pgf back end, it would hand the whole
label to TeX, where `50%` loses its end and `\input{...}` reads a file.

Options of a text turn off the first two. The pgf back end heeds no option, and a user may choose
it as late as in `savefig`. So a label looks at its figure's canvas each time that it is read, and
escapes itself if that is pgf's. Importing this module imports matplotlib.
"""

from matplotlib.text import Text

from .display import on_one_line

_TEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "{}$&#_%"}
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


class LiteralText(Text):
    """Literal while it holds the words of `set_literal`. A text that the user sets is as usual."""

    literal_words: str

    def _is_literal(self) -> bool:
        return super().get_text() == self.literal_words

    def get_parse_math(self) -> bool:
        return not self._is_literal() and super().get_parse_math()

    def get_usetex(self) -> bool:
        return not self._is_literal() and super().get_usetex()

    def get_text(self) -> str:
        words = super().get_text()
        if self._is_literal() and self._is_drawn_by_tex():
            return words.translate(_TEX_ESCAPES)
        return words

    def _is_drawn_by_tex(self) -> bool:
        canvas = getattr(self.figure, "canvas", None)
        # By name, since importing the pgf back end takes time.
        return any(kind.__name__ == "FigureCanvasPgf" for kind in type(canvas).__mro__)


def set_literal(text: Text, words: str) -> None:
    """Let a text of a figure, such as the label of an axis, show these words as they are."""
    words = on_one_line(str(words))
    text.__class__ = LiteralText  # axes and legends make their own texts, and take no others
    text.literal_words = words  # type: ignore[attr-defined]
    text.set_text(words)
