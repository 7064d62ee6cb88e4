"""Heavy tails, as many variances that are each unknown and mostly small.

Given those variances the model is Gaussian. Expectation propagation sets each so that its term has the
second moment that it would have if its variance were drawn from a distribution, which is learnt too.
Neighbours may share their draw, which turns rare jumps into bursts and changing volatility.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices import number

if TYPE_CHECKING:
    from jaxtyping import Float

_EM_STEPS = 4
_PSEUDOCOUNT = 0.05  # keeps a size that nothing has yet within reach


class Inferred(NamedTuple):
    variances: Float[Tensor, "R L"]
    shares: Float[Tensor, "R runs K"]  # the distribution over the sizes, for each length of run
    log_total: Float[Tensor, " R"]  # of the terms' likelihoods under it, less the cost of learning it
    cost: Float[Tensor, " R"]  # in nats, of saying which size each term has
    large: Float[Tensor, "R L"]  # the probability that a term's size is not the least


class Cavities(NamedTuple):
    """What the data say of each term with its own variance left out: a normal likelihood."""

    precision: Float[Tensor, "R L"]
    pull: Float[Tensor, "R L"]  # the square of its precision times its mean

    @classmethod
    def of(cls, variances: Tensor, gradient: Tensor, explained: Tensor) -> Cavities:
        """From the log likelihood's gradient by the variances, ½(α² - P), and the α² in that."""
        precision, one = explained.sub(gradient, alpha=2).clamp_min_(0), number(1.0, variances)
        left = one.addcmul(variances, precision, value=-1).clamp_min_(1e-9)
        # A factorisation that failed says nothing.
        return cls((precision / left).nan_to_num_(0.0), (explained / left.square()).nan_to_num_(0.0))

    def given(self, variances: Tensor) -> _Terms:
        widened = number(1.0, variances).addcmul(variances, self.precision)
        explained = self.pull * (doubt := variances / widened)
        return _Terms((explained - widened.log_()).div_(2), doubt, explained)


class _Terms(NamedTuple):
    """Under some variances."""

    log_likelihood: Tensor
    doubt: Tensor  # their posterior variances, u
    explained: Tensor  # pull * u. A term's second moment is u + pull * u²


def inferred(
    cavities: Cavities,
    sizes: Float[Tensor, "#R K"],
    shares: Float[Tensor, "R runs K"],
    runs: tuple[int, ...],
    most_large: float,
) -> Inferred:
    """The next variances, if each is one of `sizes` and that choice lasts for one of the lengths `runs`.

    The sizes above the least have at most the share `most_large` between them.
    """
    one, sizes = number(1.0, sizes), sizes.unsqueeze(-1)
    likelihood, u, explained = Cavities(*(each.unsqueeze(-2) for each in cavities)).given(sizes)
    posterior, shares, total = _averaged(
        [_fitted(likelihood, shares[:, index], run, most_large) for index, run in enumerate(runs)]
    )
    moment = (posterior * u.addcmul_(explained, u)).sum(-2)
    # The variance with that moment is u / (1 - u * precision), with u = moment / root.
    root = one.addcmul(cavities.pull, moment, value=4).sqrt_().lerp_(one, 0.5)
    left = root.addcmul_(moment, cavities.precision, value=-1).clamp_min_(1e-12)
    variances = (moment / left).clamp_(sizes[:, 0], sizes[:, -1])
    return Inferred(
        variances, shares, total, (posterior * likelihood).sum((1, 2)) - total, 1 - posterior[:, 0]
    )


class _Fit(NamedTuple):
    posterior: Float[Tensor, "R K L"]  # of each term's size
    shares: Float[Tensor, "R runs K"]
    log_total: Float[Tensor, " R"]


def _averaged(fits: list[_Fit]) -> _Fit:
    """Over the lengths of runs, by their evidence."""
    if len(fits) == 1:
        return fits[0]
    posteriors, shares, totals = (torch.stack(values, 1) for values in zip(*fits, strict=True))
    posterior = (totals.softmax(1)[..., None, None] * posteriors).sum(1)
    return _Fit(posterior, shares.flatten(1, 2), totals.logsumexp(1))


def _fitted(
    likelihood: Float[Tensor, "R K L"], shares: Float[Tensor, "R K"], run: int, most_large: float
) -> _Fit:
    """For blocks of `run` terms with one size, averaged over where the blocks begin."""
    blocks = likelihood if run == 1 else _run_sums(pad(likelihood, (run - 1, run - 1)), run)
    peak = blocks.amax(-2, keepdim=True)
    relative, shares = (blocks - peak).clamp_min_(-200).exp_(), shares.unsqueeze(-2)
    if is_limited := most_large < 1:
        # The limit tightens over several updates, or large terms would hide in the variance they inflate.
        odds = (shares[..., 1:].sum(-1, keepdim=True) / 3).clamp_min(most_large).reciprocal() - 1
    for _ in range(_EM_STEPS):  # which need the shares only in proportion
        counts = shares, (shares @ relative).reciprocal_() @ relative.mT  # as two factors
        shares = number(run * _PSEUDOCOUNT, shares).addcmul(*counts)
        if is_limited:
            shares[..., :1].clamp_min_(odds * shares[..., 1:].sum(-1, keepdim=True))
    shares = shares / shares.sum(-1, keepdim=True)
    marginal = shares @ relative
    # Twice Schwarz's cost, for each share but one.
    costs = number(1.0, shares).addcmul(*counts, value=1 / run).log_()
    cost = costs.sum((-2, -1)) - costs.amax((-2, -1))
    total = ((marginal.log() + peak).sum((-2, -1)) / run).sub_(cost, alpha=0.5)
    return _Fit(_run_sums(relative.mul_(shares.mT / run).div_(marginal), run), shares, total)


def _run_sums(values: Tensor, run: int) -> Tensor:
    """The sum of every `run` neighbours. A long run is a few short ones, which takes far fewer additions."""
    if run == 1:
        return values
    length, short = values.shape[-1] - run + 1, next(k for k in range(2, run + 1) if run % k == 0)
    parts = _run_sums(values, run // short)
    first, *others = (parts.narrow(-1, start, length) for start in range(0, run, run // short))
    return sum(others, first)
