"""Programs and files that worked with a release keep working. `record.py` made the data."""

import functools
import json
import pickle
import shutil
import sys
from pathlib import Path

import pytest

import markovspec as ms
from markovspec.cli.commands import COMMANDS
from releases import pickled, record

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
# A part of what each of the first pickles prints.
SHOWN = {
    "report": "LDQBD",
    "verify": "15.018583716969272996",
    "simulate": "95% intervals from 100,000 events, seed 0.",
    "optimize": "8.131977867",
}
today = functools.cache(record.surface)


def stored(pattern, names=None):
    paths = [path for release in RELEASES for path in sorted(release.glob(pattern))]
    paths = [path for path in paths if names is None or path.stem in names]
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parts[-3]}-{p.stem}")


def released(release, part):
    return json.loads((release / "surface.json").read_text())[part]


def assert_accepts_the_same_calls(name, old, new):
    def positional(signature):
        return [key for key, (kind, _) in signature.items() if kind.startswith("POSITIONAL")]

    assert positional(new)[: len(positional(old))] == positional(old), name
    for key, (kind, default) in old.items():
        assert key in new, f"{name} has lost {key}"
        assert new[key][0] in (kind, "POSITIONAL_OR_KEYWORD"), (name, key)
        assert default in (None, new[key][1]), f"{name} has another default for {key}"
    assert [key for key in new.keys() - old.keys() if new[key][1] is None] == [], name


@each_release
def test_calls_keep_their_arguments(release):
    for name, old in released(release, "calls").items():
        assert_accepts_the_same_calls(name, old, today()["calls"][name])


@each_release
def test_errors_and_limits_stay(release):
    for name, bases in released(release, "errors").items():
        assert set(bases) <= set(today()["errors"][name])
    assert set(released(release, "limits")) <= set(today()["limits"])


@each_release
def test_results_keep_their_members(release):
    for kind, members in released(release, "results").items():
        for name, old in members.items():
            new = today()["results"][kind][name]
            assert (old is None) == (new is None), f"{kind}.{name}"
            if old is not None:
                assert_accepts_the_same_calls(f"{kind}.{name}", old, new)


@each_release
def test_commands_keep_their_options_keys_and_statuses(release):
    for name, options in released(release, "options").items():
        assert set(options) <= set(COMMANDS[name].options)
    for line, old in released(release, "commands").items():
        new = today()["commands"][line]
        assert new["status"] == old["status"], line
        assert set(old["keys"]) - set(new["keys"]) == set(), line


@stored("models/*.toml")
def test_a_model_file_opens_and_means_the_same(path):
    model = ms.load(path)
    expected = json.loads((path.parent.parent / "measures.json").read_text())[path.stem]
    assert ms.stationary(model).measures == pytest.approx(expected, rel=1e-10)
    assert ms.loads(model.to_toml()) == model
    assert set(model.parameters) <= set(ms.example(path.stem).parameters)


@stored("checkpoints/*.jsonl")
def test_a_checkpoint_resumes_without_a_solve(path, tmp_path):
    model, grid, options = record.sweeps()[path.stem]
    if callable(options.get("of")) and sys.version_info[:2] != (3, 11):
        pytest.skip("a function is known by its bytecode, which was that of Python 3.11")
    copy = Path(shutil.copy(path, tmp_path))
    table = ms.sweep(model, grid, checkpoint=copy, **options)
    assert copy.read_bytes() == path.read_bytes()
    assert len(table) == len(path.read_text().splitlines()) - 1
    fresh = ms.sweep(model, grid, **options)
    assert list(table.columns) == list(fresh.columns)
    numbers = [frame.drop(columns="reason").to_numpy(float) for frame in (table, fresh)]
    assert numbers[0] == pytest.approx(numbers[1], rel=1e-7, nan_ok=True)


@each_release
def test_a_checkpoint_of_another_question_is_refused(release, tmp_path):
    model, grid, options = record.sweeps()["partial"]
    copy = shutil.copy(release / "checkpoints" / "partial.jsonl", tmp_path)
    with pytest.raises(ms.ModelError, match="differs in its question"):
        ms.sweep(model, grid, checkpoint=copy, of=functools.partial(options["of"], of="n"))


@stored("certificates/*.json")
def test_a_certificate_still_proves_its_claims(path):
    assert set(ms.check_certificate(path).claims) == set(json.loads(path.read_text())["claims"])


@stored("pickles/*.pickle", record.PICKLED)
def test_a_pickle_opens(path):
    value = pickle.loads(path.read_bytes())
    if isinstance(value, ms.Model):
        assert value == ms.load(path.parent.parent / "models" / "bmap_disasters.toml")
        assert 0 < ms.stationary(value).mean("empty") < 1
    else:
        assert set(released(path.parent.parent, "results")[path.stem]) <= set(dir(value))
        assert SHOWN[path.stem] in repr(value)


@stored("pickles/*.pickle", pickled.CASES)
def test_a_pickle_gives_the_answers_of_its_release(path):
    expected = json.loads((path.parent / "answers.json").read_text())[path.stem]
    result = pickle.loads(path.read_bytes())
    expected = [x if isinstance(x, str) else pytest.approx(x, rel=1e-9, abs=0) for x in expected]
    assert pickled.answers(path.stem, result) == expected
