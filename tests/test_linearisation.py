import torch

from gpmm_torch.linearisation import cautious, settle


def pushed_down(around):
    """Gauss-Newton's step for g ~ N(0, 1), under data that pull on exp(g) with a force of 500."""
    return -500 * around.exp()


def test_cautious_steps_settle_a_height_that_the_data_push_towards_zero():
    start = torch.full((1, 1), -3.0, dtype=torch.float64)
    plain = settle(pushed_down, start, 6, 1e-9).around
    careful = settle(lambda around: cautious(pushed_down(around), around), start, 6, 1e-9).around
    mode = -4.67284  # where g = -500 exp(g)
    assert abs(careful - mode) < 0.02 and abs(plain - mode) > 0.2


def test_each_signal_stops_by_itself():
    def step(around):
        """The first signal's target keeps ahead of it. The second's is fixed."""
        return torch.stack([around[0] + 0.1, torch.ones_like(around[1])])

    around, converged = settle(step, torch.zeros(2, 4, dtype=torch.float64), 9, 1e-3)
    assert converged.tolist() == [False, True] and around[0].min() > 0.5 and (around[1] == 1).all()


def test_a_long_signal_does_not_wait_for_the_last_few_heights():
    def step(around):
        """One height creeps on by a tenth."""
        return around + 0.1 * (torch.arange(around.shape[-1]) == 0)

    short, long = (settle(step, torch.zeros(1, count, dtype=torch.float64), 3, 0.01) for count in (10, 1000))
    assert long.converged and not short.converged
