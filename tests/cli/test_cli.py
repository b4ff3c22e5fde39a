"""Each command, called in this process: its numbers, its JSON, its files and its errors."""

import csv
import io
import json
import math
import re
import shlex
import sys
from fractions import Fraction
from pathlib import Path

import pytest
import scipy.io

import markovspec as ms
from conftest import EXPECTED, birth_death, close
from markovspec import gallery
from markovspec.cli import main
from markovspec.cli.commands import COMMANDS
from markovspec_backends import Float64

HALF = "mmc --set c=1,lambda=0.5"  # M/M/1 at load 1/2
SOURCE = gallery.path("mmc").read_text(encoding="utf-8")


pytestmark = pytest.mark.usefixtures("elsewhere")


@pytest.fixture
def run(capsys):
    """The standard output of a command, which must end with this status."""

    def call(command, status=0):
        found = main(shlex.split(command))
        out, err = capsys.readouterr()
        assert found == status, out + err
        return out

    return call


@pytest.fixture
def data(run):
    def call(command, status=0):
        return json.loads(run(f"{command} --json", status), parse_constant=pytest.fail)

    return call


def expected(kind, model):
    return next(case for case in EXPECTED[kind] if case["model"] == model)


def test_solve_prints_ten_digits(run):
    text = run(f"solve {shlex.quote(str(gallery.path('mmck_retrial')))}")
    assert re.search(r"L0 +18\.30254511\nL1 +39\.52900917\nBP +0\.2578396308\n", text)
    assert "estimated relative error" in text


def test_solve_with_digits(data, run):
    found = data("solve mmc_retrial --digits 50")["measures"]
    for name, true in expected("stationary_50_digits", "mmc_retrial")["measures"].items():
        assert isinstance(found[name], str)
        close(Fraction(found[name]), true, 1e-49)
    assert f" 0.{'3' * 40}\n" in run("solve mmc --set c=1 --set lambda=1/4 --digits 40")


def test_extra_results_stand_anywhere(data):
    found = data("solve mmc 'n > 9' --set c=1 'variance(n)' --set lambda=.5 'throughput(serve)'")
    true = {"size": 1, "waits": 0.5, "n > 9": 2**-10, "variance(n)": 2, "throughput(serve)": 0.5}
    assert found["measures"] == pytest.approx(true)
    assert found["report"]["error"] < 1e-10


def test_a_distribution(data):
    found = data(f"solve {HALF} --of n")["distributions"]["n"]
    assert (found["std"], found["quantile(0.99)"]) == (pytest.approx(2**0.5), 6)


def test_the_solver_options(data):
    assert "plain truncation" in data(f"solve {HALF} --method truncation")["report"]["method"]
    assert data("solve mmc_retrial --levels 10")["report"]["error"] > 1e-3
    close(data("solve mmc_retrial --tol 1e-4")["measures"]["orbit"], "8.1319778666", 1e-4)


def test_solve_says_if_stability_is_undecided(run):
    model = ms.Model(None, {"a": "0..", "b": "0.."})
    model.rule("enter", rate=1, do="a += a <= b; b += a > b")
    model.rule("pass", when="a > 0", rate=9, do="a -= 1")
    model.rule("leave", when="b > 0", rate=9, do="b -= 1")
    Path("m.toml").write_text(model.to_toml())
    assert "Stability is undecided" in run("solve m.toml")


def test_exact_answers(data):
    assert data("solve tandem --exact")["measures"] == EXPECTED["outside"][0]["exact"]
    found = data("solve constant_retrial --closed-form --set lambda=0.5,mu=1,nu=0.8")
    assert found["measures"]["orbit"] == "23/6"
    assert "lambda < mu" in data("solve mmc --closed-form --set c=1")["assumptions"]


def test_a_fraction_of_any_length(data):
    Path("m.toml").write_text(birth_death("1e-100", 1, 50).to_toml())
    before = sys.get_int_max_str_digits()
    assert len(data("solve m.toml --exact")["measures"]["n"]) > 9000
    assert sys.get_int_max_str_digits() == before


@pytest.mark.parametrize(
    "command", ["show m.toml --latex", "sweep m.toml --over c=10 --of größe --latex"]
)
def test_latex_is_utf8_whatever_the_locale(command, monkeypatch):
    source = SOURCE.replace("size", '"größe"').replace("arrive", '"größe"')
    Path("m.toml").write_text(source.replace("mu =", '"größe2" =').replace("mu", "größe2"), "utf-8")
    written = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written, encoding="cp1252"))
    assert main(command.split()) == 0
    assert "größe" in written.getvalue().decode("utf-8")


@pytest.mark.filterwarnings("default")
def test_a_warning_is_a_remark(capsys):
    assert main(["solve", "mmpp_retrial", "--set", "lambda=[1, 1, 1]"]) == 0
    assert capsys.readouterr().err.startswith("markovspec: warning: mmpp_retrial.toml, parameter")


def test_an_array_can_be_set(data):
    """With equal rates in both phases, this is an M/M/1 retrial queue."""
    found = data("solve mmpp_retrial --set 'lambda=[1/2, 0.5], c=1' --set theta=1")
    assert found["measures"] == pytest.approx({"orbit": 1, "blocking": 0.5})


def test_without_measures_the_variables_are_shown(data):
    Path("bare.toml").write_text(SOURCE.partition("[measures]")[0])
    model = "bare.toml --set c=1,lambda=0.5"
    assert data(f"solve {model}")["measures"] == pytest.approx({"n": 1})
    assert data(f"transient {model} --times 0")["measures"] == {"n": [0]}
    assert data(f"simulate {model} --events 1e5")["measures"].keys() == {"n"}


def test_a_file_goes_before_an_example(data):
    Path("mmc").write_text(SOURCE.replace("c = 10", "c = 1").replace("= 9", "= 0.75"))
    assert data("solve mmc")["measures"]["size"] == pytest.approx(3)


def test_show(run, data):
    assert "n*theta" in run("show mmc_retrial")
    assert r"\theta" in run("show mmc_retrial --latex")
    found = data("show mmc_retrial --set c=2")
    assert (found["level"], found["structure"], found["phases"]) == ("n", "LDQBD", 3)


def test_stability(run, data):
    assert "lambda < c*mu" in run("stability mmc_retrial")
    assert run("stability mmc_retrial --latex") == "\\lambda < c \\mu\n"
    assert "Foster" in run("stability mmc_retrial --explain")
    found = data("stability mmc_retrial --set lambda=7 --critical mu --digits 20")
    assert (found["holds"], found["critical"]) == (False, {"mu": "1.4"})


def test_stability_needs_no_values(data):
    Path("free.toml").write_text(SOURCE.replace("= 9", '= "?"'))
    found = data("stability free.toml")
    assert (found["condition"], found["holds"]) == ("lambda < c*mu", None)


def test_max_level(data):
    found = data(f"max-level {HALF} 'sf(200)' 'quantile 0.999' --of n --digits 30")["results"]
    close(Fraction(found["sf(200)"]), Fraction(1, 2**201 - 1), 1e-29)
    assert found["quantile 0.999"] == 9
    later = data(f"max-level {HALF} 'sf(3)' --idle 'n <= 1' --start n=3")["results"]
    assert later["sf(3)"] == pytest.approx(3 / 7)


def test_max_level_of_an_unstable_model(data):
    found = data("max-level mmc --set c=1,lambda=3")
    assert (found["results"]["mean"], found["results"]["quantile(0.5)"]) == ("inf", None)
    assert "never reached" in found["reasons"]["quantile(0.5)"]


def test_passage(data):
    true = expected("first_passage", "mmc_retrial")
    found = data("passage mmc_retrial --to 'n >= 20' 'moment(2)' --times 10,100")
    assert found["results"] == pytest.approx(
        {"probability": 1, "mean": true["mean"], "moment(2)": true["second_moment"]}
    )
    assert found["cdf"] == pytest.approx(list(true["cdf"].values()))


def test_a_passage_that_may_fail(data):
    found = data(f"passage {HALF} --to n==2 --avoid n==0 --start n=1 --digits 5")["results"]
    assert found == {"probability": "0.33333", "mean": "inf", "mean_if_reached": "0.66667"}


def test_a_passage_with_a_general_clock(data):
    """Up if a customer arrives during a service that is uniform on [0, 2]."""
    found = data("passage mg1k --set lambda=1,a=0,b=2 --to n==2 --avoid n==0 --start n=1")
    assert found["results"]["probability"] == pytest.approx(1 - (1 - math.exp(-2)) / 2)


def test_transient(data, run):
    true = expected("transient", "mmc_retrial")
    found = data("transient mmc_retrial --times 1,10,40")
    assert found["times"] == [1, 10, 40]
    for name, curve in true["measures"].items():
        assert found["measures"][name] == pytest.approx(curve)
    text = run("transient mmc --set lambda=0 --start n=1 --times 0:2:3 'n == 1'")
    assert text.splitlines()[3].split() == ["2", f"{math.exp(-2):.10g}", "0", "0.1353352832"]


def test_verify_tells_a_script_what_it_found(run, data, monkeypatch):
    assert "right to its last digit" in run(f"verify {HALF} --expect size=1.00 --expect n==0=0.5")
    assert data(f"verify {HALF} --expect size=1.2", 3)["wrong"] == {"size": 2}
    assert data(f"verify {HALF} --of n --expect 'quantile(0.999)=9' --digits 20")["ok"]
    assert data(f"verify {HALF} --to n==3")["reference"]["mean"] == "22.0"
    monkeypatch.setattr(Float64, "export", lambda self, value: float(value) * 1.001)
    assert "NOT verified" in run(f"verify {HALF} --expect size=1.2", 4)


def test_simulate(data, run):
    command = f"simulate {HALF} --events 5e4 --seed 3 --confidence 0.999 --of n"
    found = data(command)
    assert found["measures"]["size"]["low"] < 1 < found["measures"]["size"]["high"]
    assert found["maximum"]["mean"]["low"] < 1.6066951524 < found["maximum"]["mean"]["high"]
    assert (found["seed"], found["events"]) == (3, 50_000)
    assert "99.9% intervals" in run(command)


def test_sweep(run, data):
    command = "sweep mmc --set c=1 --over mu=1,2 --over lambda=0.5:1:2"
    assert "UnstableError" in run(f"{command} --csv out.csv")
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    sizes = [float(row["size"] or "nan") for row in rows]
    assert sizes == pytest.approx([1, math.nan, 1 / 3, 1], nan_ok=True)
    assert [path.name for path in Path().iterdir()] == ["out.csv"]
    rows = data(f"{command} --of n==0 --digits 20")["rows"]
    assert [row["n==0"] for row in rows] == ["0.5", None, "0.75", "0.5"]
    assert r"$\mu$ & $\lambda$" in run(f"{command} --latex")
    assert data(f"sweep {HALF} --over mu=1 --max-level n")["rows"][0]["quantile 0.99"] == 6


def test_an_interrupted_sweep_resumes(data, capsys, monkeypatch):
    from markovspec.studies import sweep

    solved, solve = [], sweep.stationary

    def counted(model, values, **options):
        solved.append(values["mu"])
        if len(solved) == 3:
            raise KeyboardInterrupt
        return solve(model, values, **options)

    monkeypatch.setattr(sweep, "stationary", counted)
    command = "sweep mmc --set c=1,lambda=1 --over mu=2..5 --csv out.csv"
    assert main(command.split()) == 130
    assert "repeat the command" in capsys.readouterr().err
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert [row["reason"] for row in rows] == ["", "", "interrupted", "interrupted"]
    assert main(f"{command} --digits 20".split()) == 1
    assert "differs in its accuracy" in capsys.readouterr().err
    assert [row["size"] for row in data(command)["rows"]] == pytest.approx([1, 1 / 2, 1 / 3, 1 / 4])
    assert solved == [2, 3, 4, 4, 5]
    assert [path.name for path in Path().iterdir()] == ["out.csv"]


def test_a_named_checkpoint_is_kept(run):
    run(f"sweep {HALF} --over mu=1,2 --checkpoint rows.jsonl")
    assert len(Path("rows.jsonl").read_text().splitlines()) == 3


def test_a_sweep_on_dask(data):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        rows = data(f"sweep {HALF} --over mu=1,2 --dask {cluster.scheduler_address}")["rows"]
    assert [row["size"] for row in rows] == pytest.approx([1, 1 / 3])


def test_export(data):
    assert data(f"export {HALF} q.mtx --levels 1")["files"] == ["q.mtx", "q.states.csv"]
    assert scipy.io.mmread("q.mtx").toarray().tolist() == [[-0.5, 0.5], [1, -1]]
    data("export tandem rules.txt --format prism")
    assert "ctmc" in Path("rules.txt").read_text()


def test_examples(run, data):
    assert re.search(r"^mmc +M/M/c queue$", run("examples"), re.MULTILINE)
    assert list(data("examples")["examples"]) == gallery.names()
    assert run("examples mmc") == SOURCE
    cells = data("examples --tables artalejo_rajagopalan_sivasamy")["cells"]
    assert [cell["printed"] for cell in cells if cell["differs"]] == ["1.6441"]


@pytest.mark.parametrize(
    "command",
    [
        "solve mmc",
        "solve mmc_retrial --of n --of j",
        "show mmc --levels 2",
        "show mmc_retrial --blocks",
        "stability mmc --over lambda=1,3 --over c=1,2",
        f"max-level {HALF}",
        f"passage {HALF} --to n==2",
        "transient mmc --times 0,1",
        f"sweep {HALF} --over mu=1,2",
    ],
)
def test_plots(run, command):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    before = pyplot.get_fignums()
    run(f"{command} --plot out.svg")
    assert "<svg" in Path("out.svg").read_text(encoding="utf-8")
    assert pyplot.get_fignums() == before


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help(run, command):
    assert run(f"{command} --help").startswith(f"usage: markovspec {command}")


def test_version(run):
    assert run("--version") == f"markovspec {ms.__version__}\n"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows(data, encoding):
    Path("m.toml").write_text(f"# café\n{SOURCE}", encoding=encoding, newline="\r\n")
    close(data("solve m.toml")["measures"]["size"], "15.018583717")


def test_certify(run, data):
    found = data("certify mmc_retrial throughput(serve) --expect orbit=8.132 --save proof.json")
    low, high = (Fraction(found["intervals"]["throughput(serve)"][end]) for end in ("low", "high"))
    assert (low <= 4 <= high, found["expected"]) == (True, {"orbit": True})
    assert data("certify --check proof.json")["intervals"] == found["intervals"]
    Path("proof.json").write_text(Path("proof.json").read_text().replace("mu = 1", "mu = 2"))
    assert main(["certify", "--check", "proof.json"]) == 4
    assert main(["certify", "mmc_retrial", "--expect", "orbit=8.133"]) == 3
    assert "0.4789807616" in run("certify mmc_retrial cdf(5) --of n --explain")
    assert "149.1904901" in run("certify mmc_retrial --to n>=20")
