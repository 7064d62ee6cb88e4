import torch

from gpmm_torch.linearisation import settle


def test_heights_that_swing_for_ever_stop_where_they_moved_least():
    seen = []

    def step(around):
        """The first signal's target keeps leaping further. The second's is fixed."""
        seen.append(around)
        return torch.stack([around[0] + 0.1 + abs(len(seen) - 2), torch.ones_like(around[1])])

    around, converged = settle(step, torch.zeros(2, 4, dtype=torch.float64), 50, 1e-3, patience=3)
    assert len(seen) == 5 and converged.tolist() == [False, True]
    assert torch.equal(around[0], seen[1][0]) and torch.equal(around[1], torch.ones_like(around[1]))
