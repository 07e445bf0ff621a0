import pytest
import torch
from oracles import close

import torchssim as ts


def test_a_learnable_scale_is_stored_unconstrained():
    likelihood = ts.likelihoods.Gaussian(0.5, learnable=True)
    assert list(likelihood.state_dict()) == ["log_std"]
    likelihood.log_std.data -= 100
    assert likelihood.std > 0


def test_assignment_is_checked_and_converted():
    prior = ts.priors.Gaussian(precision=4.0)
    prior.std, prior.mean = 2.0, 1
    close(prior.energy(torch.tensor([3.0])), 0.5)
    with pytest.raises(ValueError, match="std must be positive"):
        prior.std = -1.0


def test_assignment_keeps_the_parameter_that_an_optimizer_holds():
    prior = ts.priors.L1(1.0, learnable=True)
    (before,) = prior.parameters()
    prior.weight = 3.0
    assert next(prior.parameters()) is before
    close(prior.weight, 3.0)


def test_a_parameter_that_leaves_its_domain_is_named():
    weight = torch.nn.Parameter(torch.tensor(1.0))
    model = ts.Model(ts.operators.Identity(2), ts.likelihoods.Gaussian(), ts.priors.L1(weight))
    weight.data.neg_()
    with pytest.raises(ValueError, match=r"L1's weight must be non-negative.*learnable=True"):
        ts.layers.FISTA()(model(torch.ones(2)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_a_change_of_dtype_leaves_values_real_or_complex(dtype):
    model = ts.Model(ts.operators.Diagonal(torch.tensor([1j])), ts.likelihoods.Gaussian(), ts.priors.L1())
    model.to(dtype)
    assert (model.operator.diagonal.dtype, model.prior.weight.dtype) == (torch.complex64, torch.float32)
    assert model.operator.diagonal.item() == 1j
