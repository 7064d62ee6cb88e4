"""What release 0.1.0 gave."""

import json
from pathlib import Path

import numpy as np

FILES = Path(__file__).with_name("files")


def recorded(name):
    return json.loads((FILES / f"{name}.json").read_text())


def assert_predicts(prediction, expected, columns=slice(None)):
    for key in ("mean", "stddev"):
        found = np.asarray(getattr(prediction, key))
        np.testing.assert_allclose(found[..., columns], np.array(expected[key])[..., columns], rtol=1e-6)
