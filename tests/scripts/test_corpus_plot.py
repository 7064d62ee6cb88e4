import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from scripts.benchmarks import corpus
from scripts.benchmarks.corpus_plot import draw_scores

SCRIPT = str(Path(__file__).parents[2] / "scripts" / "accuracy.py")
SCORES = pd.DataFrame(
    {
        "problem": ["won", "level", "failed"],
        "group": ["plain", "plain", "unheard-of"],
        "part": ["held-out", "development", "development"],
        "error": [0.1, 0.5, 600.0],
        "over_peer": [0.25, 1.0, 1200.0],
    }
).assign(mode="told", coverage=0.9, interval_ratio=1.0, negative=False, seconds=1.0)


@pytest.fixture
def accuracy(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        monkeypatch.setattr("sys.argv", ["accuracy.py", *line.split()])
        runpy.run_path(SCRIPT, run_name="__main__")
        return capsys.readouterr().out

    return run


def test_each_problem_stands_at_its_peers_error_and_ours_and_is_filled_if_held_out():
    (axes,) = draw_scores(SCORES).axes
    dots = {tuple(each.get_offsets()[0]): len(each.get_facecolors()) > 0 for each in axes.collections[1:]}
    assert dots == {(0.4, 0.1): True, (0.5, 0.5): False, (0.5, 4.0): False}
    names = [text.get_text() for text in axes.texts]
    assert "won" in names and "failed (600, off the scale)" in names and "level" not in names


def test_saved_scores_give_the_tables_of_their_run_and_its_picture(corpus_dir, accuracy):
    printed = accuracy("geyser_histogram --only untold --save-scores scores.csv")
    assert "| geyser_histogram |" in printed
    assert accuracy("--scores scores.csv --plot corpus.png") == printed
    assert np.ptp(imread("corpus.png")) > 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--scores other.csv", "no column 'mode'"),
        ("--scores scores.csv --only untold", "no untold scores"),
        ("corpus --scores scores.csv", "finished run"),
        ("corpus --plot corpus.png", "set GPMM_CORPUS"),
        ("corpus --plot corpus.txt", ".png"),
    ],
)
def test_what_cannot_be_drawn_is_refused_before_any_fit(accuracy, monkeypatch, capsys, line, message):
    monkeypatch.delenv("GPMM_CORPUS", raising=False)
    corpus.save_scores(SCORES, Path("scores.csv"))
    Path("other.csv").write_text("a,b\n1,2\n")
    with pytest.raises(SystemExit) as stop:
        accuracy(line)
    assert message in f"{stop.value}{capsys.readouterr().err}"
