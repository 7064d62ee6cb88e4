"""How files/ was made: by this script, with a checkout of release 0.1.0 first on PYTHONPATH.

Nothing in files/ may be made again by a later release. All the signals are synthetic.
"""

import json
import os
import tempfile
from pathlib import Path

import calls
import interface
import numpy as np
import pandas as pd
import torch

import gpmm_torch as gt
from gpmm_torch.cli import main

FILES = Path(__file__).resolve().with_name("files")


def note(name, values):
    (FILES / f"{name}.json").write_text(json.dumps(values) + "\n")


def moments(prediction):
    return {key: np.asarray(getattr(prediction, key)).tolist() for key in ("mean", "stddev")}


def make_results():
    result, batch = calls.result(), calls.batch()
    result.save(FILES / "result.gpmm", {"site": "weir"})
    found = {"weights": result.weights.tolist(), "summary": result.summary().to_dict()}
    note("result", moments(result.predict(calls.BETWEEN_DAYS)) | found)
    batch.save(FILES / "batch.gpmm")
    found = {"weights": batch.weights.tolist(), "status": batch.status}
    note("batch", moments(batch.predict(calls.BETWEEN_NUMBERS)) | found)


def make_checkpoints():
    """Each as if it had been stopped after its first two signals."""
    for share in (None, "weights", "all"):
        folder = FILES / f"checkpoint-{share or 'none'}"
        batch = calls.batch(share=share, checkpoint=folder, chunk_size=2)
        note(folder.name, moments(batch.predict(calls.BETWEEN_NUMBERS)))
        for chunk in sorted(folder.glob("chunk-*"))[1:]:
            chunk.unlink()


def make_dated_checkpoints():
    folder = FILES / "checkpoint-months"
    note(folder.name, moments(calls.dated_batch(checkpoint=folder).predict(calls.BETWEEN_MONTHS)))
    max(folder.glob("chunk-*")).unlink()
    folder = FILES / "checkpoint-command"
    calls.signals().set_axis(calls.MONTHS).to_csv("in.csv")
    main(["recover", "in.csv", *calls.BATCH_COMMAND.split(), "--checkpoint", str(folder), "-qo", "out.csv"])
    note(folder.name, pd.read_csv("out.csv")[["mean", "stddev"]].to_dict("list"))


def make_commands():
    for name, flags in calls.COMMANDS.items():
        for series, path in zip(calls.table(name), ("in.csv", "at.csv"), strict=True):
            series.to_csv(path, index=path == "in.csv")
        saved = str(FILES / f"command-{name}.gpmm")
        main(["recover", "in.csv", *flags.split(), "--kernel", "matern32", "--save", saved, "-qo", "out.csv"])
        main(["predict", saved, "--at", "at.csv", "-qo", "out.csv"])
        note(f"command-{name}", pd.read_csv("out.csv").to_dict("list"))


def make_layer():
    layer, y = calls.layer(), calls.layer_input()
    optimizer = torch.optim.Adam(layer.parameters(), 0.2)
    for _ in range(20):
        optimizer.zero_grad()
        layer.loss(y).backward()
        optimizer.step()
    optimizer.zero_grad()
    torch.save(layer.state_dict(), FILES / "layer-state.pt")
    torch.save(layer, FILES / "layer-pickle.pt")
    with torch.no_grad():
        note("layer", moments(layer(y)) | {"loss": layer.loss(y).item()})


def make_interface():
    names = {name: interface.described(name) for name in interface.public_names()}
    record = {"names": names, "flags": interface.flags(Path(gt.__file__).parents[1])}
    note("interface", record)


if __name__ == "__main__":
    assert gt.__version__ == "0.1.0"
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for make in (
            make_results,
            make_checkpoints,
            make_dated_checkpoints,
            make_commands,
            make_layer,
            make_interface,
        ):
            make()
