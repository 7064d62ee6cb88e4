import dataclasses
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

from gpmm_torch import errors
from scripts.experiments.comparison import compare
from scripts.experiments.config import Training, read_config
from scripts.experiments.runner import run_experiment, run_experiments
from scripts.experiments.simulation import simulate

ROOT = Path(__file__).parents[2]
CONFIGS, CPU = ROOT / "configs", torch.device("cpu")
SMALL = """
title = "Small"
seeds = 2
[signal]
kind = "smooth"
[sensor]
observations = 20
weights = [1, 2, 1]
noise = 0.01
[training]
steps = 8
"""
FROM_FILE = SMALL.replace('"smooth"', '"file"\npath = "beats.txt"')


@pytest.fixture
def write(tmp_path):
    def write(text, name="small.toml"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("name", "count", "kernel"),
    [
        ("smooth", 120, "rbf"),
        ("smooth_triangular", 120, "rbf"),
        ("heart_rate", 240, "rbf"),
        ("step", 120, "nn"),
    ],
)
def test_the_configs_state_the_papers_settings(name, count, kernel):
    config = read_config(CONFIGS / f"{name}.toml")
    assert (config.sensor.observations, len(config.sensor.weights), config.model.kernel) == (count, 7, kernel)
    assert (config.model.weights, config.training.optimizer, config.seeds) == ("symmetric", "adam", 10)


@pytest.mark.parametrize(("name", "most"), [("smooth", 0.6), ("step", 0.2)])
def test_the_model_beats_a_standard_gp(name, most):
    config = read_config(CONFIGS / f"{name}.toml")
    sensor = dataclasses.replace(config.sensor, observations=60)
    config = dataclasses.replace(config, seeds=3, sensor=sensor, training=Training(steps=150))
    assert np.median(compare(config, simulate(config), CPU).error_ratio) < most


def test_the_model_beats_a_standard_gp_on_real_heart_rate(data_dir, write, tmp_path):
    config = write((CONFIGS / "heart_rate.toml").read_text().replace("seeds = 10", "seeds = 1"))
    assert run_experiment(config, tmp_path, "cpu", data_dir).error_ratio < 0.8


def test_the_training_script_prints_the_table_and_saves_the_figure(
    write, device, tmp_path, monkeypatch, capsys
):
    write("\n".join(map(str, np.sin(np.arange(40) / 2))), "beats.txt")
    arguments = [write(FROM_FILE), "--out", tmp_path / "new", "--device", device]
    monkeypatch.setattr("sys.argv", ["train.py", *map(str, arguments)])
    runpy.run_path(str(ROOT / "scripts" / "train.py"), run_name="__main__")
    table = (tmp_path / "new" / "small.md").read_text()
    assert table in capsys.readouterr().out
    assert "reached its cap" in table
    assert (tmp_path / "new" / "small.png").read_bytes().startswith(b"\x89PNG")


def test_without_the_recording_it_says_where_to_download_it(write, tmp_path, monkeypatch):
    monkeypatch.delenv("GPMM_DATA", raising=False)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(errors.ConfigError, match=r"ecg\.mit\.edu.*--data"):
        run_experiment(CONFIGS / "heart_rate.toml", tmp_path)
    *_, summary = run_experiments([CONFIGS / "heart_rate.toml", write(SMALL)], tmp_path, "cpu", None)
    assert "| Small " in summary
    assert "Skipped heart_rate" in summary


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "has 0"), ("1\n2\n", "has 2"), ("bpm\n1\n", "one number"), ("1 2\n3 4\n", "columns")],
)
def test_a_bad_recording_names_its_fault(write, tmp_path, text, message):
    with pytest.raises(errors.InputError, match=message):
        run_experiment(write(FROM_FILE), tmp_path, "cpu", write(text, "other.txt"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("steps", "stpes", r"training\.stpes is an unknown key\. Did you mean steps\?"),
        ("[training]", "[zzz]", "zzz is an unknown key. Use one of title"),
        ("noise = 0.01", "", r"sensor\.noise is missing"),
        ("0.01", "-1", "zero or positive"),
        ("0.01", "nan", "zero or positive"),
        ("seeds = 2", "seeds = true", "whole number"),
        ("seeds = 2", "model = 2", "a table"),
        ('"smooth"', '"rough"', "'step'"),
        ('"smooth"', '"file"', "signal.path"),
        ("[1, 2, 1]", "[]", "positive weight"),
        ("[1, 2, 1]", '"flat"', "list of numbers"),
        ("= 20", "20", "not valid TOML.*line 7"),
    ],
)
def test_a_bad_config_names_the_file_and_the_key(write, old, new, message):
    with pytest.raises(errors.ConfigError, match=rf"small\.toml.*{message}"):
        read_config(write(SMALL.replace(old, new)))
