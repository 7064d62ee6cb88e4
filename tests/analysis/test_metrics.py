import numpy as np
import pytest
import torch
from scipy import stats

from gpmm_torch import analysis, errors

TRUTH = np.array([0.0, 1.0, np.nan, 3.0])


def test_scores_skip_unknown_truth_and_are_each_signals_own(device):
    mean = torch.tensor([[0, 1, 9, 3], [1, 1, 9, 1.0]], requires_grad=True).to(device)
    assert analysis.mean_squared_error(TRUTH, mean) == pytest.approx([0, 5 / 3])
    assert analysis.coverage(TRUTH, mean - 1, mean + 1) == pytest.approx([1, 2 / 3])
    expected = stats.norm.logpdf([[0, 0, 0], [1, 0, 2]], scale=2).mean(-1)
    assert analysis.log_predictive_density(TRUTH, mean, np.full(4, 4.0)) == pytest.approx(expected)


def test_a_nan_estimate_is_not_passed_over():
    estimate = np.array([np.nan, 1, 2, 3])
    assert np.isnan(analysis.mean_squared_error(TRUTH, estimate))
    assert np.isnan(analysis.coverage(TRUTH, estimate, estimate))


def test_spectral_distance_is_the_gain_in_decibels():
    noise = np.random.default_rng(0).normal(size=500)
    distances = analysis.spectral_distance(noise, np.stack([noise + 7, -noise, 10 * noise]))
    assert distances == pytest.approx([0, 0, 20], abs=0.01)


def test_a_spectrum_peaks_at_the_tone_and_integrates_to_the_variance():
    frequency, power = analysis.power_spectrum(
        3 * np.sin(2 * np.pi * 0.4 * 0.5 * np.arange(2000)), spacing=0.5
    )
    assert frequency[power.argmax()] == pytest.approx(0.4, abs=0.005)
    assert power.sum() * frequency[0] == pytest.approx(4.5, rel=0.01)


def test_white_noise_has_a_flat_spectrum_to_its_last_bin():
    power = analysis.power_spectrum(np.random.default_rng(0).normal(size=100_000), segment=16).power
    assert power[1:] == pytest.approx(2, rel=0.06)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: analysis.mean_squared_error(TRUTH, TRUTH[:, None]), errors.ShapeError, "last axis"),
        (
            lambda: analysis.mean_squared_error(np.ones((2, 4)), np.ones((3, 4))),
            errors.ShapeError,
            "disagree",
        ),
        (lambda: analysis.mean_squared_error([np.nan], [1]), errors.InputError, "all NaN"),
        (lambda: analysis.log_predictive_density([1], [1], [0]), errors.InputError, "zero or negative"),
        (lambda: analysis.spectral_distance(np.ones(9), np.arange(9)), errors.InputError, "constant"),
        (lambda: analysis.power_spectrum(TRUTH), errors.InputError, "gaps"),
        (lambda: analysis.power_spectrum([1, 2], segment=3), errors.InputError, "segment"),
    ],
)
def test_bad_input_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
