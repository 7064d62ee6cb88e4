import gc
import pickle

import numpy as np
import pytest

import gpmm_torch as gt
from gpmm_torch.process import Conditional
from gpmm_torch.results import kept

X = np.arange(60.0)


@pytest.fixture(scope="module")
def pickled():
    y = np.sin(X / 4) + np.random.default_rng(0).normal(0, 0.05, len(X))
    return pickle.dumps(gt.recover(gt.Windows.sliding(X, 3), y, "mean", kernel="matern32"))


@pytest.fixture
def made(monkeypatch):
    """The factorisations, as a list that grows."""
    calls = []
    monkeypatch.setattr(kept, "_kept", {})
    monkeypatch.setattr(kept, "Conditional", lambda *a: calls.append(1) or Conditional(*a))
    return calls


def test_a_second_prediction_factorises_nothing_and_gives_what_a_first_would(pickled, made):
    result = pickle.loads(pickled)
    result.predict()
    first = len(made)
    again = result.predict(X + 0.5)
    assert len(made) == first > 0
    fresh = pickle.loads(pickled).predict(X + 0.5)
    assert np.array_equal(again.mean, fresh.mean) and np.array_equal(again.stddev, fresh.stddev)


def test_factors_are_not_pickled_and_go_with_their_result(pickled, made):
    result = pickle.loads(pickled)
    result.predict()
    assert kept._kept and b"Conditional" not in pickle.dumps(result)
    del result
    gc.collect()
    assert not kept._kept


def test_many_results_keep_no_more_than_the_budget(pickled, made, monkeypatch):
    results = [pickle.loads(pickled) for _ in range(5)]
    results[0].predict()
    one = sum(entry.size for entry in kept._kept.values())
    assert one > 8 * len(X) ** 2
    monkeypatch.setattr(kept, "_MOST_BYTES", 2.5 * one)
    for result in results[1:]:
        result.predict()
    assert {key[0] for key in kept._kept} == {id(result._ensemble) for result in results[-2:]}


def test_what_a_later_use_adds_to_a_factor_is_counted_once(made):
    x = np.arange(300.0)
    result = gt.recover(gt.Windows.sliding(x, 5), np.sin(x / 9) ** 2, "mean", "matern32", positive=True)
    sizes = []
    for use in (result.predict, lambda: result.predict().sample(1), lambda: result.predict().sample(1)):
        use()
        sizes.append(sum(entry.size for entry in kept._kept.values()))
    assert 0 < sizes[0] < sizes[1] == sizes[2]
