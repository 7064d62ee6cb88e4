import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpmm_torch as gt
from gpmm_torch import errors
from tests.reference import assert_close

RAGGED = gt.Windows.ragged([[0, 1], [2], [3, 4, 5]])


def weights_of(windows, weights):
    return gt.GPMM(windows, np.zeros(len(windows)), weights=weights).weights()


@given(st.integers(1, 12), st.floats(0, 10))
def test_symmetric_weights_are_positive_sum_to_one_and_mirror(size, spread):
    module = gt.SymmetricSoftmaxWeights(size, (2, 3)).double()
    module.logits.data = spread * torch.randn(2, 3, (size + 1) // 2, dtype=torch.float64)
    weights = module()
    assert weights.shape == (2, 3, size)
    assert (weights > 0).all()
    assert_close(weights.sum(-1), torch.ones(2, 3))
    assert torch.equal(weights, weights.flip(-1))


@pytest.mark.parametrize(
    ("kind", "shares", "expected"),
    [
        (gt.SymmetricSoftmaxWeights, [1, 2, 4], [0.1, 0.2, 0.4, 0.2, 0.1]),
        (gt.SymmetricSoftmaxWeights, [1, 4], [0.1, 0.4, 0.4, 0.1]),
        (gt.SoftmaxWeights, [1, 2, 7], [0.1, 0.2, 0.7]),
    ],
)
def test_weights_start_flat_and_follow_their_logits(kind, shares, expected):
    module = kind(len(expected))
    assert_close(module(), np.full(len(expected), 1 / len(expected)), 1e-6)
    module.logits.data = torch.tensor(shares).log()
    assert_close(module(), expected, 1e-6)


def test_weights_learnt_by_name_are_each_signals_own():
    model = gt.GPMM(gt.Windows.sliding(np.arange(6), 4), torch.randn(3, 6))
    assert type(model.weights) is gt.SymmetricSoftmaxWeights
    assert model.weights().shape == (3, 4)


def test_fixed_weights_are_used_as_given_and_not_learnt():
    weights = weights_of(gt.Windows.sliding(np.arange(6), 3), [-1, 0, 5])
    assert weights.tolist() == [-1, 0, 5]
    assert not weights.requires_grad


@pytest.mark.parametrize(
    ("weights", "expected"),
    [
        (None, [[1 / 2, 1 / 2, 0], [1, 0, 0], [1 / 3, 1 / 3, 1 / 3]]),
        ("sum", [[1, 1, 0], [1, 0, 0], [1, 1, 1]]),
        ([[1, 2], [3], [4, 5, 6]], [[1, 2, 0], [3, 0, 0], [4, 5, 6]]),
        (np.array([7, 8, 9]), [[7, 8, 0], [7, 0, 0], [7, 8, 9]]),
    ],
)
def test_ragged_windows_give_padding_no_weight(weights, expected):
    assert_close(weights_of(RAGGED, weights), np.array(expected))


def test_summing_a_continuous_interval_integrates():
    windows = gt.Windows.intervals([0, 1], [1, 4])
    assert_close((weights_of(windows, "sum") * windows.locations**2).sum(-1), np.array([1 / 3, 21]))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: gt.SoftmaxWeights(0), errors.InputError, "at least one"),
        (lambda: weights_of(RAGGED, "symmetric"), errors.InputError, "differ in size"),
        (lambda: weights_of(gt.Windows.intervals([0], [1]), "free"), errors.InputError, "continuous"),
        (lambda: weights_of(RAGGED, [[1, 2], [3, 3], [4, 5, 6]]), errors.ShapeError, "Window 1"),
    ],
)
def test_bad_input_names_its_cause(make, error, message):
    with pytest.raises(error, match=message):
        make()
