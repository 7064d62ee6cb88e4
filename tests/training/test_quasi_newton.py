from collections import Counter

import torch

from gpmm_torch.recovery.groups import latest, log_shares, ranks, repeats
from gpmm_torch.training.losses import Differentiated
from gpmm_torch.training.quasi_newton import curvature_root, minimise
from tests.reference import assert_close

STIFFNESS = torch.tensor([3.0, 30.0, 300.0], dtype=torch.float64)


def differentiated(loss):
    """Without a prior."""
    return Differentiated(lambda rows, z: -loss(rows, z), torch.zeros(()))


def rosenbrock(rows, z):
    return STIFFNESS[rows] * (z[:, 1] - z[:, 0] ** 2) ** 2 + 10 * (1 - z[:, 0]) ** 2


def test_each_row_reaches_its_minimum_by_the_path_it_would_take_alone():
    start, loss = -torch.ones(3, 2, dtype=torch.float64), differentiated(rosenbrock)
    together = minimise(loss, start, steps=200, tolerance=1e-8)
    alone = minimise(lambda rows, *at: loss(rows + 2, *at), start[2:], steps=200, tolerance=1e-8)
    assert together.converged.all()
    assert_close(together.z, torch.ones(3, 2), 1e-3)
    assert_close(together.z[2:], alone.z, 1e-12)


def test_each_row_may_have_its_own_tolerance_and_a_known_start_is_not_evaluated():
    start, points = -torch.ones(2, 2, dtype=torch.float64), []

    def loss(rows, z, ceiling=None):
        points.append(z)
        return differentiated(rosenbrock)(0 * rows, z)

    first, tolerance = differentiated(rosenbrock)(0, start), torch.tensor([1e-8, 5.0]).double()
    guess = 0.01 * torch.eye(2, dtype=torch.float64).expand(2, -1, -1)
    minima = minimise(loss, start, guess, steps=200, tolerance=tolerance, first=first)
    assert minima.converged.all() and minima.loss[0] < 1e-6 and minima.loss[1] > 1e-3
    assert not any((z == -1).all() for z in points)


def test_rows_are_taken_again_only_when_they_are_others():
    calls, rows = [], torch.arange(2)
    take = latest(lambda rows: calls.append(rows) or rows.tolist())
    assert [take(each) for each in (rows, rows, rows + 1, rows)] == [[0, 1], [0, 1], [1, 2], [0, 1]]
    assert len(calls) == 3


def test_an_undefined_loss_shortens_the_step_and_spares_the_other_rows():
    def loss(rows, z):
        return torch.where(rows == 0, torch.nan, 0) + (20 * z - z.log())[:, 0]

    minima = minimise(differentiated(loss), torch.full((2, 1), 0.9).double(), steps=80, tolerance=1e-9)
    assert minima.loss[0].isinf()
    assert_close(minima.z[1], [0.05], 1e-3)


def test_a_loss_without_a_gradient_counts_as_undefined(device):
    z = torch.tensor([[0.0], [4.0]], dtype=torch.float64).to(device)
    assert differentiated(lambda rows, z: z.sqrt()[:, 0])(None, z)[0].tolist() == [torch.inf, 2.0]


def test_a_row_that_crawls_towards_a_hopeless_loss_is_given_up_and_the_others_go_on(device):
    start, counts = -torch.ones(2, 2, dtype=torch.float64).to(device), Counter()

    def lifted(rows, z):
        counts.update(rows.tolist())
        return 300 * (z[:, 1] - z[:, 0] ** 2) ** 2 + 10 * (1 - z[:, 0]) ** 2 + 1000 * rows

    options = {"steps": 200, "tolerance": 1e-8, "give_up": lambda losses: 0 * losses + losses.min() + 50}
    minima = minimise(differentiated(lifted), start, **options)
    assert minima.converged.tolist() == [True, False] and minima.loss[0] < 1e-6
    assert counts[1] < counts[0] - 8


def test_the_curvature_root_inverts_a_stiff_hessian():
    rotation = torch.linalg.qr(torch.randn(3, 3, dtype=torch.float64))[0]
    hessian = rotation * torch.tensor([2.0, 1e3, 1e7]) @ rotation.T
    loss = differentiated(lambda rows, z: ((z @ hessian) * z).sum(-1) / 2)
    z = torch.zeros(1, 3, dtype=torch.float64)
    root = curvature_root(loss, torch.arange(1), z, z, 3 * torch.linalg.inv(hessian)[None])[0]
    assert_close(root @ hessian @ root, torch.eye(3), 1e-6)


def test_groups_are_ranked_and_normalised_separately():
    scores, groups = torch.tensor([1.0, 5.0, 3.0, 4.9, 2.0]), torch.tensor([0, 1, 0, 1, 0])
    assert ranks(scores, groups).tolist() == [2, 0, 0, 1, 1]
    assert repeats(scores, groups, 0.5).tolist() == [False, False, False, True, False]
    assert_close(log_shares(scores, groups)[::2], scores[::2].log_softmax(0), 1e-6)


def test_a_step_that_fails_takes_no_gradient_and_the_path_is_the_same():
    counts = Counter()

    def counted(rows, z):
        counts.update(["values"])
        z.register_hook(lambda _: counts.update(["gradients"]))
        return rosenbrock(rows, z)

    start, options = -torch.ones(1, 2, dtype=torch.float64), {"steps": 200, "tolerance": 1e-8}
    sparing = minimise(differentiated(counted), start, **options)
    plain = minimise(lambda rows, z, *_: differentiated(rosenbrock)(rows, z), start, **options)
    assert 0 < counts["gradients"] < counts["values"]
    assert all(map(torch.equal, sparing, plain))


def test_a_prior_adds_its_cost_and_its_pull():
    z, precision = torch.tensor([[2.0, -1.0]]), torch.tensor([1.0, 3.0])
    loss, gradient = Differentiated(lambda rows, z: -z.sum(-1), precision)(torch.arange(1), z)
    assert loss.tolist() == [1 + (4 + 3) / 2] and gradient.tolist() == [[3, -2]]
