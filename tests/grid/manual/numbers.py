"""Finding the results among the numbers of a page, and of what its examples print."""

import re
from decimal import Decimal
from typing import NamedTuple

NUMBER = r"(?<![\w.])\d+(?:\.\d+)?(?:e[-+]?\d+)?(?![\w]|\.\d)"
INTERVAL = rf"\[({NUMBER}), ({NUMBER})\]"
FLOAT_ERROR = Decimal("1e-10")  # of the package and of the oracle
MOST_DIGITS_OF_A_FLOAT = 17

# Lines of output whose numbers are not results of the model
NO_RESULTS = (
    r"\d \[\d+\.\d{1,6}, ",  # a simulated estimate, with its interval
    r"The formula differs\. With",  # a point that the package has drawn
)
# Parts of a console block that tell about the work, not about the model
ABOUT_THE_WORK = r"error \S+|.*(?:digits agree|High precision|residual|difference|digit \d on).*"


class Number(NamedTuple):
    text: str
    line: str
    upper_end: str = ""  # if this is the lower end of a proved interval
    in_prose: bool = False

    def is_value(self, value):
        """Is it this value, rounded or cut off at its last digit? An interval must hold it."""
        shown = Decimal(self.text)
        value = value if isinstance(value, Decimal) else Decimal(float(value))
        if self.upper_end:
            slack = abs(value) * Decimal("1e-13")
            return shown - slack <= value <= Decimal(self.upper_end) + slack
        if self.text.isdigit():
            return abs(shown - value) <= Decimal("0.5")
        unit = Decimal(1).scaleb(shown.as_tuple().exponent)
        slack = abs(value) * FLOAT_ERROR * (_digits(self.text) <= MOST_DIGITS_OF_A_FLOAT)
        return -unit / 2 - slack <= value - shown <= unit + slack


def _digits(text):
    return len(Decimal(text).as_tuple().digits)


def _in_line(line, wanted=lambda text: True, **more):
    for low, high in re.findall(INTERVAL, line):
        if _digits(low) > 6:
            yield Number(low, line.strip(), high)
            line = line.replace(f"[{low}, {high}]", "")
    for text in filter(wanted, re.findall(NUMBER, line)):
        yield Number(text, line.strip(), **more)


def printed_numbers(output):
    """The decimals of five digits or more."""
    lines = [x for x in output.splitlines() if not any(re.search(p, x) for p in NO_RESULTS)]
    return [n for x in lines for n in _in_line(x, lambda text: "." in text and _digits(text) >= 5)]


def shown_numbers(page):
    """The numbers in comments of `print` that begin with one, the results in console blocks, and in
    prose the percentages and the decimals of four digits or more."""
    numbers = []
    for kind, block in re.findall(r"^```(\w*)\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
        if kind == "python":
            comments = re.findall(r"^(?:print\(.*\)  |)# (.*)", block, re.MULTILINE)
            for comment in comments:
                is_result = re.match(r"[\[({]?(?:'\w+': )?\d", comment)
                numbers += _in_line(comment, lambda text, every=is_result: every or "." in text)
        elif kind == "console":
            for line in block.splitlines():
                if not line.startswith("$"):
                    numbers += _in_console(re.sub(ABOUT_THE_WORK, _results_of_verify, line))
    for line in re.sub(r"```.*?```|`[^`\n]*`", "", page, flags=re.DOTALL).splitlines():
        for number in _in_line(line, in_prose=True):
            if f"{number.text}%" in line:
                is_result = not line.startswith("|")  # in tables they describe options and methods
            else:
                is_result = "." in number.text and _digits(number.text) >= 4
            if is_result:
                numbers.append(number)
    return numbers


def _results_of_verify(match):
    """Of a line about the work, keep the long decimals."""
    return " ".join(re.findall(r"\d+\.\d{6,}", match[0]))


def _in_console(line):
    """The decimals outside the name of a result, and an integer that is the only value."""
    line = re.sub(r"\w+\([^)]*\)", "name", line)
    only_value = re.fullmatch(r"[a-z]\S* +(\d+)", line.strip())
    return list(_in_line(line, lambda text: only_value or "." in text))
