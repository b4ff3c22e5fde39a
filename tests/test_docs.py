"""The code and the commands in the README and the manual run, and give the numbers shown.

A page runs from top to bottom in one folder and one namespace:

- a `toml` block whose first line is `# NAME.toml` is saved under that name;
- a `python` block is run, and a decimal that opens the comment of a `print` must be printed;
- a `markovspec` command in a `sh` or `console` block is run. It must end with status 0, or the one
  in its comment `# exit status N`, and print the long decimals that are shown under it.

Each number that is shown, and each long decimal that is printed, must also be one of the page's
values in `grid/manual/values.py`, which are found without the package.
"""

import re
import shlex
import shutil
from decimal import Decimal
from pathlib import Path

import pytest

import markovspec as ms
from grid import manual
from markovspec import gallery
from markovspec.cli import main
from markovspec.cli.parser import COMMANDS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DECIMAL = r"\d+\.\d*(?:e[-+]?\d+)?"
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def read(page):
    return page.read_text(encoding="utf-8")


def assert_printed(shown, output):
    """To within one unit of its last digit, or eleven digits: floats differ between machines."""
    wanted = Decimal(shown)
    slack = max(Decimal(1).scaleb(wanted.as_tuple().exponent), wanted.scaleb(-11))
    found = map(Decimal, re.findall(DECIMAL, output))
    assert any(abs(number - wanted) <= slack for number in found), f"{shown} is not in:\n{output}"


def run_commands(block, capsys):
    """Run the commands of a block, and return what they print."""
    printed = ""
    for part in re.split(r"^(?=\$ |markovspec )", block.replace("\\\n", ""), flags=re.MULTILINE):
        line, _, shown = part.removeprefix("$ ").partition("\n")
        if not line.startswith("markovspec "):
            continue
        words = shlex.split(line, comments=True)[1:]
        *words, _, target = words if words[-2:-1] == [">"] else [*words, "", None]
        status = main(words)
        out, err = capsys.readouterr()
        assert [str(status)] == (re.findall(r"# exit status (\d+)", line) or ["0"]), (line, err)
        if target:
            Path(target).write_text(out, encoding="utf-8")
        for number in re.findall(r"\d+\.\d{6,}(?:e[-+]?\d+)?", shown):
            assert_printed(number, out + err)
        printed += out + err
    return printed


@each_page
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    shutil.copytree(gallery.folder(), "examples")
    namespace = {"__name__": "__main__"}
    printed = ""
    for kind, block in re.findall(r"^```(\w*)\n(.*?)^```", read(page), re.MULTILINE | re.DOTALL):
        if kind == "toml" and (name := re.match(r"# (\w+\.toml)\n", block)):
            Path(name[1]).write_text(block, encoding="utf-8")
        elif kind == "toml" and "[variables]" in block:
            ms.loads(block)
        elif kind == "python":
            exec(compile(block, page.name, "exec"), namespace)
            pyplot.close("all")
            output = capsys.readouterr().out
            for number in re.findall(rf"^print\(.*\)  # ({DECIMAL})", block, re.MULTILINE):
                assert_printed(number, output)
            printed += output
        elif kind in ("sh", "bash", "console"):
            printed += run_commands(block, capsys)
    assert manual.unconfirmed(page, manual.printed_numbers(printed)) == []


@each_page
def test_each_number_shown_has_an_independent_value(page):
    """If this fails for a new number, add its value to tests/grid/manual/values.py."""
    assert manual.unconfirmed(page, manual.shown_numbers(read(page))) == []
    assert manual.wrong_statements(page, read(page)) == []


@each_page
def test_the_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "code", read(page), flags=re.DOTALL)
    for link in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"\s]+)', text):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in read(PAGES[0])] == []


def test_the_references_are_complete():
    calls = read(ROOT / "docs" / "reference.md")
    assert [name for name in ms.__all__ if not re.search(rf"[`.]{name}[`(]", calls)] == []
    lines = read(ROOT / "docs" / "command-line.md").splitlines()
    for name, command in COMMANDS.items():
        row = next(line for line in lines if line.startswith(f"| `{name}` |"))
        flags = {option for option in command.options if option.startswith("--")}
        assert set(re.findall(r"--[a-z-]+", row)) == flags - {"--set", "--json", "--limit"}
