"""What every optimizer promises. test_contract_with_torch.py has what they share with ``torch.optim``."""

import copy
import io

import numpy as np
import pytest
import torch
from optim_cases import BY_GRADIENTS, BY_ROWS, METHODS, Run, classification, name_of, penalty, start
from oracles import close

import torchssim as ts
from torchssim import optim

every = pytest.mark.parametrize("method", METHODS, ids=name_of)


@pytest.fixture
def data():
    return classification()


@every
def test_each_group_has_its_own_regularizer(method, data):
    free, held = torch.zeros(3, requires_grad=True), torch.zeros(3, requires_grad=True)
    strong = ts.priors.Gaussian(mean=0.5, precision=9.0)
    run = Run(
        method,
        *data,
        [{"params": [free]}, {"params": [held], "regularizer": strong}],
        lr=0.1,
        regularizer=penalty(method),
    )
    x = run.steps(100).answer()
    assert (x[3:] - 0.5).abs().max() < 0.15 and x[1] < 0.1 and x[:3].abs().max() > 0.01


@pytest.mark.parametrize("method", BY_GRADIENTS, ids=name_of)
def test_each_group_has_its_own_rate_and_may_come_later(method, data):
    moving, resting, late = (torch.full((2,), 0.1, requires_grad=True) for _ in range(3))
    run = Run(
        method, *data, [{"params": [moving]}, {"params": [resting], "lr": 0.0}], regularizer=penalty(method)
    )
    run.params.append(late)
    run.steps(3).optimizer.add_param_group({"params": [late]})
    run.steps(30)
    assert (resting == 0.1).all() and (moving != 0.1).all() and (late != 0.1).all()


@every
def test_a_scheduler_sets_the_rate(method, data):
    plain, scheduled, stopped = (start(method, data, lr=lr) for lr in (0.05, torch.tensor(0.2), 0.1))
    torch.optim.lr_scheduler.LambdaLR(scheduled.optimizer, lambda _: 0.25)
    torch.optim.lr_scheduler.LambdaLR(stopped.optimizer, lambda _: 0.0)
    close(scheduled.steps(12).x, plain.steps(12).x)
    assert (stopped.steps(12).x == 0.1).all() and not torch.equal(plain.x, start(method, data).steps(12).x)


@every
def test_closures_and_hooks(method, data):
    plain, run, calls = start(method, data), start(method, data), []
    run.optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    run.optimizer.register_step_post_hook(lambda *_: calls.append("after"))
    run.steps(6, with_closure=True)
    assert calls == ["before", "after"] * 6
    assert torch.equal(run.x, plain.steps(6).x) != (
        method is optim.BlockSGD
    )  # it sweeps all blocks with a closure
    with torch.no_grad():
        assert run.optimizer.step(lambda: (run.closure(0), torch.is_grad_enabled())[1]) is True


@every
def test_parameters_without_a_gradient_stay(method, data):
    moving, frozen = torch.zeros(4, requires_grad=True), torch.ones(2)
    unused = [] if method in BY_ROWS else [torch.ones(3, requires_grad=True)]
    run = Run(method, *data, [moving, frozen, *unused], lr=0.1, regularizer=penalty(method))
    run.params = [moving, frozen]
    run.steps(25)
    assert moving.any() and all((param == 1).all() for param in (frozen, *unused))


@every
def test_gradients_are_left_as_they_were(method, data):
    run = start(method, data).steps(4)
    run.closure(0)
    before = [copy.deepcopy(param.grad) for param in run.params]
    run.optimizer.step()
    torch.testing.assert_close([param.grad for param in run.params], before, rtol=0, atol=0)


@every
@pytest.mark.parametrize("iterative", [False, True])
def test_a_saved_run_continues_bit_for_bit(method, iterative, float32):
    data, file, settings = classification(), io.BytesIO(), {}
    if iterative:
        rough = ts.priors.TotalVariation(0.02, smoothing=0.1 if method is optim.S3MG else 0)
        settings["regularizer"] = rough + ts.priors.Gaussian(std=3.0)

    def build():
        if not iterative:
            return start(method, data)
        return Run(method, *data, [torch.full((6,), 0.1, requires_grad=True)], lr=0.1, **settings)

    run, resumed = build().steps(7), build()
    run.optimizer.param_groups[0]["lr"] = np.float64(0.07)  # as a scheduler may leave it
    torch.save((run.optimizer.state_dict(), [param.detach() for param in run.params]), file)
    file.seek(0)
    state, values = torch.load(file, weights_only=True)
    resumed.optimizer.load_state_dict(state)
    torch._foreach_copy_([param.data for param in resumed.params], values)
    resumed.waiting, resumed.batches.epoch = list(run.waiting), run.batches.epoch
    twin = copy.deepcopy(run)
    for each in (run, resumed, twin):
        each.steps(11)
    assert torch.equal(run.x, resumed.x) and torch.equal(run.answer(), resumed.answer())
    assert torch.equal(run.x, twin.x) and run.x.dtype == torch.float32


def test_a_state_of_another_method_or_size_is_refused(data):
    state = start(optim.SAGA, data).steps(2).optimizer.state_dict()
    for other in (start(optim.SAG, data), start(optim.SAGA, data, batch_size=5)):
        with pytest.raises(ValueError, match="saved by SAGA with 6 batches"):
            other.optimizer.load_state_dict(state)
    with pytest.raises(ValueError, match="format_version"):
        start(optim.SAGA, data).optimizer.load_state_dict(state | {"format_version": 3})


@pytest.mark.parametrize("method", [m for m in BY_GRADIENTS if m is not optim.NaturalGradient], ids=name_of)
@pytest.mark.host_only  # a weight on a device is not read, and takes the general path
def test_steps_use_foreach_operations(method, data):
    class Recorder(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function.__name__.startswith("_foreach"):
                lengths.append(len(args[0]))
            return function(*args, **(kwargs or {}))

    run, lengths = start(method, [each.to("meta") for each in data]), []
    with Recorder():
        run.steps(12)
    assert max(lengths) >= len(run.params)


@every
def test_the_meta_device(method, data):
    run = start(method, [each.to("meta") for each in data]).steps(7)
    assert run.x.is_meta


@pytest.mark.slow
@pytest.mark.parametrize("method", [optim.SAGA, optim.NaturalGradient], ids=name_of)
def test_a_step_inside_compiled_code(method, data):
    run = start(method, data)
    run.optimizer.step = torch.compile(run.optimizer.step, backend="eager")
    assert torch.equal(run.steps(3).x, start(method, data).steps(3).x)


@every
def test_autocast_and_inference_mode_change_nothing(method, float32):
    data = classification()
    plain, run = start(method, data), start(method, data)
    for each in (plain, run):
        each.closure(0)
    plain.optimizer.step()
    with torch.inference_mode(), torch.autocast("cpu", enabled=not issubclass(method, optim.SVRG)):
        run.optimizer.step()
    assert torch.equal(run.steps(4).x, plain.steps(4).x)


@pytest.mark.parametrize("method", [m for m in BY_GRADIENTS if m is not optim.NaturalGradient], ids=name_of)
def test_complex_parameters(method):
    """The mode of |x − y|²/2 + |x| shrinks the modulus of y by 1."""
    y, x = torch.tensor([3 + 4j, 0.3j]), torch.zeros(2, dtype=torch.complex128, requires_grad=True)
    lr = {optim.RDA: 8.0, optim.ProxAdagrad: 3.0}.get(method, 0.4)
    run = Run(
        method,
        torch.eye(2),
        y,
        [x],
        loss=lambda _, __, x: (x - y).abs().square().sum() / 2,
        lr=lr,
        regularizer=ts.priors.L1(1.0),
    )
    close(run.steps(120, cooling=method is not optim.ConsensusADMM).answer(), [2.4 + 3.2j, 0], 0.05)


@pytest.mark.parametrize("method", BY_GRADIENTS, ids=name_of)
@pytest.mark.filterwarnings("ignore:.*makes a sparse gradient dense")
def test_sparse_gradients(method):
    results = []
    for sparse in (False, True):
        table = torch.nn.Embedding.from_pretrained(torch.ones(4, 2), freeze=False, sparse=sparse)
        run = Run(
            method,
            torch.eye(8)[:1],
            torch.ones(1),
            [table.weight],
            regularizer=ts.priors.L1(0.1),
            loss=lambda *_, table=table: table(torch.tensor([1, 1, 3])).square().sum(),
        )
        results.append(run.steps(10).answer())
    close(*results)


@every
def test_bad_settings_are_named(method, data):
    unknown = ts.priors.Gaussian(precision=torch.distributions.Gamma(1.0, 1.0))
    regularizers = (
        0.1,
        ts.priors.L1,
        ts.likelihoods.Gaussian(),
        ts.priors.BernoulliGaussian(),
        unknown,
        ts.priors.NuclearNorm(),
        ts.priors.L1(torch.ones(5)),
        ts.priors.L1(torch.ones(2, 2)),
    )
    bad = [{"lr": lr} for lr in (-1.0, float("nan"), "0.1")] + [
        {"regularizer": each} for each in regularizers
    ]
    taken = start(method, data).optimizer.defaults
    bad += [{name: -1} for name in taken if name not in ("lr", "regularizer")]
    for settings in bad:
        with pytest.raises(ValueError, match=next(iter(settings))):
            start(method, data, **settings)
    with pytest.raises(ValueError, match="weight_decay"):
        Run(method, *data, [{"params": [torch.zeros(6, requires_grad=True)], "weight_decay": 0.1}])
