"""From a component of a result, in standard units, to a `GPMM` in the caller's."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean
from torch import Tensor, nn

from ..kernels.latent import Latent
from ..kernels.modulated import ModulatedKernel
from ..kernels.neural import NeuralNetworkKernel
from ..kernels.profile import Profile
from ..kernels.terms import ORDERS, Term
from ..links import SoftplusLink
from ..means import IndicatorMean
from ..model import GPMM
from ..noise import LearntVariance
from ..process import Process
from ..recovery.ensemble import Components, Ensemble
from ..recovery.scaling import Scaling
from ..weights import SoftmaxWeights, SymmetricSoftmaxWeights
from ..windows import Windows


@torch.inference_mode(False)
def likeliest_model(windows: Windows, ensemble: Ensemble) -> GPMM:
    """What was learnt is a parameter, and what was given stays fixed."""
    ensemble = copy.deepcopy(ensemble).to(torch.device("cpu"))
    best, scaling = ensemble.likeliest(), ensemble.scaling
    process, rows, scale = best.process, best.rows(ensemble.signals), float(scaling.scale)
    widening = 1.0 if best.widening is None else float(best.widening)
    # The model's g is shift + stretch * the component's.
    link, shift, stretch = None, float(scaling.level), scale
    if process.link is not None:
        link = SoftplusLink(knee := scale * process.link.knee.reshape(()))
        shift, stretch = float(knee * process.link.offset), float(knee * process.link.stretch)
    noise = rows.noise[0, 0] * (scale * widening * scaling.gain) ** 2
    noise = noise if len(noise) == 1 else scaling.unsorted(noise, windows.count).nan_to_num(0.0)
    kernel, mean = (
        _kernel(process.latent, (stretch * widening) ** 2, scaling),
        _mean(process, shift, stretch, scaling),
    )
    y, weights = scaling.observations(rows, windows.count), _weights(best, scaling, ensemble)
    model = GPMM(windows.to("cpu"), y, kernel, weights, noise, mean=mean, link=link, solver=ensemble.solver)
    if best.noise is not None and len(noise) == 1:
        model.noise_model = LearntVariance(noise[0])
        model.noise_model.set(noise)
    return model.to(windows.device)


def _mean(process: Process, shift: float, stretch: float, scaling: Scaling) -> nn.Module:
    if isinstance(process.mean, Profile):
        effect = process.mean.single().moved(scaling.origin[0], scaling.unit)
        return IndicatorMean([replace(effect, values=stretch * effect.values)], [1.0], shift, bounded=False)
    assert isinstance(process.mean, Tensor)
    mean = ConstantMean().double()
    mean.constant = shift + stretch * process.mean.reshape(())
    return mean


def _weights(best: Components, scaling: Scaling, ensemble: Ensemble) -> Tensor | nn.Module:
    if best.weights is None or scaling.weights is not None:
        alone = replace(best, probability=torch.ones_like(best.probability))
        return replace(ensemble, components=(alone,)).mean_weights()[0]
    values = best.weights.flatten()
    symmetric = torch.allclose(values, values.flip(0), rtol=1e-9, atol=0)
    module = (SymmetricSoftmaxWeights if symmetric else SoftmaxWeights)(len(values)).double()
    module.logits.data = values[: len(module.logits)].log()
    return module


def _kernel(latent: Latent, variance: float, scaling: Scaling) -> Kernel:
    parts = [_term_kernel(term, variance, scaling) for term in latent.terms]
    if latent.kernel is not None and latent.units is not None:
        module: Any = latent.kernel.module
        for name, parameter in module.named_parameters():
            parameter.data = latent.kernel.state[name].reshape(parameter.shape).clone()
        if isinstance(module, NeuralNetworkKernel):  # ours is in standard units; a caller's is in theirs
            stretch = scaling.unit / latent.units.unit
            module.lengthscale = stretch * module.lengthscale.detach()
            module.origin = scaling.origin + stretch * (module.origin.detach() - latent.units.origin)
        parts.append(_scaled(module, variance * latent.units.variance))
    return parts[0] if len(parts) == 1 else kernels.AdditiveKernel(*parts)


def _term_kernel(term: Term, variance: float, scaling: Scaling) -> Kernel:
    lengthscale, origin, unit = term.lengthscale.flatten(), scaling.origin[0], scaling.unit
    dims = len(lengthscale) if len(lengthscale) > 1 else None
    if term.shape == "rbf":
        kernel = kernels.RBFKernel(ard_num_dims=dims).double()
    else:
        kernel = kernels.MaternKernel(ORDERS[term.shape] - 0.5, ard_num_dims=dims).double()
    kernel.lengthscale = unit * lengthscale
    if term.frequency is not None:
        wave = kernels.CosineKernel().double()
        wave.period_length = math.pi * unit / term.frequency.flatten()  # GPyTorch's is half a period
        kernel = kernel * wave
    if not term.stationary:
        scale, warp = (None if p is None else p.single() for p in (term.scale, term.warp))
        if warp is not None:
            assert warp.slopes is not None
            warp = replace(warp, values=unit * warp.values, slopes=unit * warp.slopes).moved(origin, unit)
        kernel = ModulatedKernel(kernel, None if scale is None else scale.moved(origin, unit), warp)
    return _scaled(kernel, variance * term.variance)


def _scaled(kernel: Kernel, variance: Tensor) -> Kernel:
    scaled = kernels.ScaleKernel(kernel).double()
    scaled.outputscale = variance.reshape(())
    return scaled
