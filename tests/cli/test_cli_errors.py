"""Bad input on the command line: a short message, the right status, and no file left behind."""

import re
import shlex
import sys
from pathlib import Path

import pytest

import markovspec as ms
from markovspec import gallery
from markovspec.cli import main

pytestmark = pytest.mark.usefixtures("elsewhere")


@pytest.fixture
def refused(capsys):
    """The message of a command that fails: a few lines, and nothing on standard output."""

    def call(command, status=1):
        found = main(shlex.split(command))
        out, err = capsys.readouterr()
        assert (found, out) == (status, ""), err
        assert 1 <= len(err.splitlines()) <= 4
        assert "internal error" not in err
        return err

    return call


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "name a command"),
        ("slove mmc", 'Did you mean "solve"'),
        ("solve", "MODEL"),
        ("solve mmc --digit 5", 'Did you mean "--digits"'),
        ("solve mmc --digits 2.5", "not an integer"),
        ("solve mmc --digits 5 --digits 6", "twice"),
        ("solve mmc --set lambda=0,5", "Decimals take a point"),
        ("solve mmc --set c=1,000", "no commas"),
        ("solve mmc --set c", "NAME=VALUE"),
        ("solve mmc --set c=11 --set c=12", '"c" is given twice'),
        ("solve mmc --limit state=5", 'Did you mean "states"'),
        ("solve mmc --limit states=0", "positive"),
        ("solve mmc --closed-form --digits 5", "--digits does not go"),
        ("show mmc c=22", "write: --set c=22"),
        ("stability mmc --c=22", "write: --set c=22"),
        ("show mmc --blocks", "--plot"),
        ("show mmc --json --latex", "not both"),
        ("stability mmc --over c=1,2", "--plot"),
        ("passage mmc", "--to"),
        ("passage mmc --to n==1 --to n==2", "twice"),
        ("verify mmc --expect 'n == 1'", "RESULT=NUMBER"),
        ("simulate mmc --digits 5", "unknown argument"),
        ("sweep mmc --over c=10 --csv a --checkpoint a", "two files"),
    ],
)
def test_usage_errors(refused, command, message):
    assert message in refused(command, 2)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve mmc_retrail", 'Did you mean "mmc_retrial"'),
        ("solve mmc.toml", "cannot read mmc.toml"),
        ("solve .", "cannot read"),
        ("solve mmc --set lamda=1", 'Did you mean "lambda"'),
        ("solve mmc --set λ=1", 'Did you mean "lambda"'),
        ("solve mmc --set lambda=10", "lambda < c*mu"),
        ("solve mmc --set lambda=-1", 'rule "arrive"'),
        ("solve mmc --set lambda=nan", 'unknown name "nan"'),
        ("solve mmc --set 'lambda=2 mu'", "*"),
        ("solve mmc --set 'lambda=[1, 2]'", "indices"),
        ("solve mmc --set 'lambda=__import__(\"os\")'", "cannot read"),
        ("solve mmc --set 'lambda=9**9**9**9'", "too large"),
        ("solve mmc_retrial --limit levels=20", "--limit levels="),
        ("solve mmc '().__class__'", "cannot read"),
        ("solve mmc c=22", "write: --set c=22"),
        ("solve mmc 'c = 22, mu = 2'", "write: --set c=22,mu=2"),
        ("max-level mmc c=22", "write: --set c=22"),
        ("certify mmc c=22", "write: --set c=22"),
        ("solve mmc --digits 5001", "needs 5001, above the limit digits = 5000"),
        ("solve mmc --digits 20 --limit digits=10", "--limit digits=21)"),
        ("solve mmc 'n = 1'", "=="),
        ("solve mmc '2**n'", "is infinite"),
        ("solve mmc 'throughput(srve)'", 'Did you mean "serve"'),
        ("solve mmc --tol 1e-25", "Pass --digits 26."),
        ("solve mmc --exact", "Use --closed-form"),
        ("solve mmc --method fast", "unknown method"),
        ("solve mmc --digits 1e9", "limit digits"),
        ("solve mmc --plot missing/out.png", "no folder"),
        ("max-level mmc 'quantil(0.5)'", 'Did you mean "quantile(q)"'),
        ("max-level mmc 'quantile(0,5)'", "finite number"),
        ("max-level mmc --set c=1,lambda=3 'quantile(0.7)'", "never reached"),
        ("passage mmc --to n==1 --start m=1", 'unknown variable "m"'),
        ("transient mmc --times=-1", "negative"),
        ("transient mmc --times 1:2", "cannot read"),
        ("verify mmc --expect size=15,02", "not a decimal number"),
        ("sweep mmc --over lamda=1,2 --csv out.csv", 'Did you mean "lambda"'),
        ("export mmc out.npz", "Pass --levels 50."),
        ("export tandem out.xls", "unknown format"),
        ("examples mmcc", "Did you mean"),
    ],
)
def test_errors(refused, command, message):
    assert message in refused(command)
    assert not list(Path().iterdir())


def test_deep_brackets(refused):
    for brackets in ("()", "[]"):
        value = brackets[0] * 10_000 + "1" + brackets[1] * 10_000
        assert "nesting" in refused(f"solve mmc --set lambda={value}")


def test_a_limit_holds_for_one_command(refused):
    assert "limit digits = 10" in refused("solve mmc --digits 20 --limit digits=10")
    assert "file_size" in refused("solve mmc --limit file_size=1e2")
    assert main(["solve", "mmc", "--digits", "20"]) == 0


def test_a_mistake_in_a_file_names_its_line(refused):
    Path("m.toml").write_text(gallery.path("mmc").read_text().replace("= 9", "= 0,5"))
    assert re.search(r"m\.toml: line 4.*\n.*0\.5", refused("solve m.toml"))


def test_a_bug_is_no_traceback_either(capsys, monkeypatch):
    monkeypatch.setattr(ms, "stationary", lambda *_: 1 / 0)
    assert main(["solve", "mmc"]) == 1
    assert "internal error: ZeroDivisionError" in capsys.readouterr().err


def test_a_missing_extra_is_named(refused, monkeypatch):
    for module in ("matplotlib", "matplotlib.axes", "distributed"):
        monkeypatch.setitem(sys.modules, module, None)
    assert "pip install matplotlib" in refused("solve mmc --plot out.png")
    assert "dask[distributed]" in refused("sweep mmc --over c=10 --dask tcp://127.0.0.1:1")
