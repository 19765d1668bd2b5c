"""Holds a fast back end to the literal equations."""

import torch

import deepmorph_nb as dm


def outcome(backend, function, tensors):
    with dm.backend(backend):
        out = function()
    grad = torch.randn(out.shape, generator=torch.Generator().manual_seed(1), dtype=out.dtype)
    return out.detach(), torch.autograd.grad(out, tensors, grad)


def assert_like_literal(function, tensors, backends=("portable", "numba")):
    expected, expected_grads = outcome("literal", function, tensors)
    for backend in backends:
        out, grads = outcome(backend, function, tensors)
        assert torch.equal(out, expected), backend
        torch.testing.assert_close(grads, expected_grads, rtol=1e-4, atol=1e-4)
