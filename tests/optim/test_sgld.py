import copy
import io

import pytest
import torch
from oracles import Z, close, gaussian_posterior, seeded, standard_errors

import torchssim as ts
from torchssim.optim import SGLD


def run(optimizer, loss, num_steps):
    for _ in range(num_steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


def test_minibatches_sample_a_regressions_posterior():
    """Each row of the weights is one chain, with batches of its own."""
    matrix, y, weights = torch.randn(50, 2), torch.randn(50), torch.zeros(2000, 2, requires_grad=True)

    def loss():
        rows = torch.randint(50, (2000, 10))
        return ((matrix[rows] @ weights[..., None])[..., 0] - y[rows]).square().mean(-1).sum() / 2

    run(SGLD([weights], lr=0.01, num_data=50, prior=ts.priors.Gaussian(std=0.2)), loss, 500)
    mean, covariance = gaussian_posterior(matrix, y, 1.0, 0.2)
    assert standard_errors(weights.detach(), mean) < Z
    assert standard_errors((weights.detach() - mean).square(), covariance.diagonal()) < Z


def test_groups_have_their_own_priors_and_temperatures():
    cold, bounded, idle = (torch.ones(500, requires_grad=True) for _ in range(3))
    groups = [{"params": [cold], "temperature": 0, "prior": ts.priors.L1(0.5)}, {"params": [bounded, idle]}]
    run(
        SGLD(groups, lr=0.2, prior=ts.priors.Box(0.0, 1.0)),
        lambda: ((cold - 2) ** 2 + bounded**2).sum() / 2,
        150,
    )
    close(cold.detach(), torch.full((500,), 1.5))
    assert bounded.min() >= 0 and bounded.max() <= 1 and bounded.std() > 0.2 and (idle == 1).all()


def test_a_scheduler_and_a_closure():
    weight = torch.ones(3, requires_grad=True)
    optimizer = SGLD([weight], lr=torch.tensor(0.1))
    torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 0.0)

    def closure():
        (loss := weight.sum()).backward()
        return loss

    assert optimizer.step(closure) == 3 and (weight == 1).all()


def test_a_saved_or_copied_optimizer_carries_on():
    weight, file = torch.zeros(4, requires_grad=True), io.BytesIO()
    optimizer = SGLD([weight], lr=0.1, prior=ts.priors.L1(), generator=seeded(3))
    run(optimizer, weight.sum, 2)
    torch.save(optimizer.state_dict(), file)
    file.seek(0)
    other, twin = weight.detach().clone().requires_grad_(), copy.deepcopy(optimizer)
    loaded = SGLD([other], prior=ts.priors.L1())
    loaded.load_state_dict(torch.load(file, weights_only=True))
    for each in (optimizer, loaded, twin):
        run(each, each.param_groups[0]["params"][0].sum, 2)
    assert torch.equal(weight, other) and torch.equal(weight, twin.param_groups[0]["params"][0])


def test_the_meta_device():
    weight = torch.zeros(3, device="meta", requires_grad=True)
    run(SGLD([weight], prior=ts.priors.L1() + ts.priors.Gaussian()), weight.sum, 1)
    assert weight.grad.is_meta


def test_bad_settings_are_named():
    unknown = ts.priors.Gaussian(precision=torch.distributions.Gamma(1.0, 1.0))
    for settings in (
        {"lr": -1.0},
        {"num_data": 0},
        {"temperature": float("nan")},
        {"prior": 0.1},
        {"prior": unknown},
    ):
        with pytest.raises(ValueError, match=next(iter(settings))):
            SGLD([torch.zeros(1, requires_grad=True)], **settings)
