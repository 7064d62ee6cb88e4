import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from scripts.benchmarks import corpus

SCRIPT = str(Path(__file__).parents[2] / "scripts" / "accuracy.py")


@pytest.fixture
def folder(tmp_path):
    """Six problems from three sources. Interpolation is off by 2 everywhere, and the best peer by 1."""
    (tmp_path / "problems").mkdir()
    for number in range(6):
        problem = {
            "group": "plain",
            "job": "rolling",
            "windows": {"x": [0, 1, 2, 3], "size": 3, "align": "end"},
            "weights": "mean",
            "at": [0, 1, 2, 3],
            "truth": [0, 0, 0, 0],
            "linear": [2, 2, 2, 2],
            "positive": True,
            "peers": {"good": 0.25, "poor": 1.0},
            "first_release": {"interval": 3.0},
            "source": {"repo": "abc"[number % 3], "credit": "nobody"},
        }
        (tmp_path / "problems" / f"p{number}.json").write_text(json.dumps(problem))
    return tmp_path


def test_whole_sources_are_held_out_by_their_hash(folder):
    # SHA-256 begins ca97 for "a", 3e23 for "b" and 2e7d for "c".
    assert list(corpus.choose(corpus.load(folder), ["held-out"])) == ["p2", "p5"]


def test_the_scores_are_those_worked_by_hand(folder):
    band = np.array([-1, -1, -1, 0.5]), np.array([1, 1, 1, 2.5])
    prediction = SimpleNamespace(mean=np.array([0, 0, 2, 2]), interval=lambda level: band)
    result = SimpleNamespace(predict=lambda x: prediction, summary=lambda: SimpleNamespace(warnings=()))
    totals = corpus.totals(corpus.score(corpus.load(folder), False, lambda problem, told: result))
    assert totals["problems"].to_dict() == {
        ("plain", "all"): 6,
        ("plain", "development"): 4,
        ("plain", "held-out"): 2,
    }
    row = totals.loc["plain", "held-out"]
    assert list(row[["over_peer", "coverage", "interval_ratio", "negative"]]) == pytest.approx(
        [2, 0.75, 7 / 6, 2]
    )


def test_the_peers_give_the_errors_that_the_corpus_records(corpus_dir):
    problem = corpus.load(corpus_dir)["deaths_5y_open"]
    assert corpus.with_peers_run(problem)["peers"] == pytest.approx(problem["peers"], rel=0.01)


def test_the_script_scores_a_problem_beside_its_best_peer(corpus_dir, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["accuracy.py", "deaths_5y_open", "--only", "untold"])
    runpy.run_path(SCRIPT, run_name="__main__")
    assert "| deaths_5y_open | plain" in capsys.readouterr().out


def test_without_the_corpus_the_script_says_why_it_is_skipped(monkeypatch, capsys):
    monkeypatch.delenv("GPMM_CORPUS", raising=False)
    monkeypatch.setattr("sys.argv", ["accuracy.py", "corpus"])
    runpy.run_path(SCRIPT, run_name="__main__")
    assert "GPMM_CORPUS" in capsys.readouterr().out


def test_the_ablation_refits_only_where_a_rule_acts(corpus_dir, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["ablation.py", "link", "outliers", "--on", "deaths_5y_open", "--untold"])
    runpy.run_path(SCRIPT.replace("accuracy.py", "ablation.py"), run_name="__main__")
    link, outliers = capsys.readouterr().out.splitlines()
    assert "problems 1, error " in link and "error 1," not in link and outliers.endswith("problems 0")
