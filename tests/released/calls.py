"""The calls behind the files of release 0.1.0. They use public names only, and must never change."""

import numpy as np
import pandas as pd
import torch
from gpytorch import kernels, means

import gpmm_torch as gt

COUNT = 36
DAYS = pd.date_range("2024-03-10", periods=COUNT, tz="Europe/Paris")
BETWEEN_DAYS = pd.date_range("2024-03-09 06:00", periods=9, freq="109h", tz="Europe/Paris")
BETWEEN_NUMBERS = np.linspace(-1.5, COUNT, 9)
MONTHS = pd.date_range("2021-01-31", periods=COUNT, freq="ME", name="month")
BETWEEN_MONTHS = pd.date_range("2021-01-20", periods=9, freq="127D", name="month")

#: The flags of `gpmm recover` behind each file, one for each way in which it counted dates.
COMMANDS = {
    "months": "--window 3 --weights mean",
    "month-totals": "--period month --weights sum --step 1d",
    "days": "--window 3 --weights mean --timezone Europe/Paris",
}


def signals():
    """Four columns in whole hundredths, which are the same to the last bit on every machine."""
    t = np.arange(COUNT + 2)[:, None]
    latent = 5 + np.sin(t / [2.0, 3.0, 2.5, 4.0]) + ((t * [37, 53, 71, 89]) % 101 - 50) / 300
    return pd.DataFrame(
        np.round(100 * (latent[2:] + latent[1:-1] + latent[:-2]) / 3) / 100, columns=[*"abcd"]
    )


def result():
    return gt.recover(gt.Windows.sliding(DAYS, 3, align="end"), signals()["a"].set_axis(DAYS))


def batch(**options):
    return gt.recover(gt.Windows.sliding(np.arange(COUNT), 3), signals(), kernel="matern32", **options)


def dated_batch(**options):
    windows = gt.Windows.sliding(MONTHS, 3)
    return gt.recover(windows, signals(), "mean", "matern32", chunk_size=2, **options)


#: A run of `gpmm recover` over `signals` by month, which made its windows in a way of its own.
BATCH_COMMAND = "--all-columns --window 3 --align end --weights mean --kernel matern32"


def table(name):
    """The table that a command reads, and the times that it is later asked for."""
    times, between = (DAYS.tz_localize(None), BETWEEN_DAYS) if name == "days" else (MONTHS, BETWEEN_MONTHS)
    return signals()["b"].set_axis(times.rename("when")), pd.Series(between, name="when")


def layer():
    return gt.RecoveryLayer(
        gt.Windows.sliding(DAYS.tz_localize(None).tz_localize("Asia/Tokyo"), 3),
        BETWEEN_DAYS,
        kernels.ScaleKernel(kernels.MaternKernel(1.5)),
        "free",
        measurement_noise="learn",
        mean=means.ConstantMean(),
    )


def layer_input():
    return torch.tensor(signals().to_numpy().T[:2])
