"""HCAN's classes and its losses on Dirichlet evidence.

Evidence is [..., K, H]: for each of H steps, a non-negative amount for each of K classes.
"""

import math

import torch
from torch import Tensor


def lower_bounds(values: Tensor, classes: int) -> Tensor:
    """Where each of `classes` equally filled classes of these values starts (equation 10)."""
    ranks = (len(values) - 1) * torch.arange(classes, device=values.device) // classes
    return values.sort().values[ranks]


def classify(values: Tensor, bounds: Tensor) -> Tensor:
    """The classes [..., 1, H] of values [..., H], given lower bounds [..., K].

    A value on a bound joins the class below, so that a series of mostly zeros keeps them apart from the rest.
    """
    return (values.unsqueeze(-2) > bounds[..., 1:, None]).sum(-2, keepdim=True)


def uncertainty_aware_loss(evidence: Tensor, label: Tensor) -> Tensor:
    """The expected cross entropy, weighted by the belief that the true class lacks (equation 2). [..., H]"""
    strength = evidence.sum(-2) + evidence.shape[-2]
    true = evidence.gather(-2, label).squeeze(-2)
    return (1 - true / strength) * (strength.digamma() - (true + 1).digamma())


def misleading_evidence(evidence: Tensor, label: Tensor) -> Tensor:
    """The KL divergence of the wrong classes' Dirichlet from the uniform one (equation 2). [..., H]"""
    wrong = evidence.scatter(-2, label, 0.0)
    classes, alpha = evidence.shape[-2], wrong + 1
    strength = alpha.sum(-2)
    by_class = (wrong * alpha.digamma() - alpha.lgamma()).sum(-2)
    return by_class + strength.lgamma() - math.lgamma(classes) - (strength - classes) * strength.digamma()


def inconsistency(coarse: Tensor, fine: Tensor) -> Tensor:
    """The symmetric KL divergence between two levels' views of the coarse classes (equations 5, 6)."""
    pooled = fine.unflatten(-2, (coarse.shape[-2], -1)).mean(-2)
    log_p, log_q = coarse.log_softmax(-2), pooled.log_softmax(-2)
    return ((log_p.exp() - log_q.exp()) * (log_p - log_q)).sum(-2) / 2
