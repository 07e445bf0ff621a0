"""What works with ``torch.optim`` works with every optimizer, or is refused with the reason."""

import copy
import functools
import warnings

import pytest
import torch
import torch.distributed.checkpoint as dcp
from optim_cases import (
    BY_GRADIENTS,
    BY_ROWS,
    FINITE_SUMS,
    METHODS,
    Run,
    classification,
    elastic_net_optimum,
    logistic_loss,
    name_of,
    penalty,
    start,
)
from oracles import close, seeded
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.optim import lr_scheduler
from torch.utils._python_dispatch import TorchDispatchMode

import torchssim as ts
from torchssim import optim

by_gradients = pytest.mark.parametrize("method", BY_GRADIENTS, ids=name_of)
REDUCE_VARIANCE = [method for method in FINITE_SUMS if method is not optim.IncrementalGradient]
TWINS = {
    "SGD": (optim.ProxSGD, torch.optim.SGD),
    "momentum": (
        functools.partial(optim.ProxSGD, momentum=0.8),
        functools.partial(torch.optim.SGD, momentum=0.8),
    ),
    "Adam": (optim.ProxAdam, torch.optim.Adam),
    "Adagrad": (optim.ProxAdagrad, torch.optim.Adagrad),
}


@pytest.fixture
def data():
    return classification()


def fed(build, first, grads, schedule=None):
    x = first.clone().requires_grad_()
    optimizer = build([x])
    scheduler = schedule and schedule(optimizer)
    for grad in grads:
        x.grad = grad.clone()
        optimizer.step()
        if scheduler:
            scheduler.step()
    return x.detach()


def under_loss(method, x, loss, **settings):
    """A run with one batch."""
    return Run(method, torch.eye(x.numel())[:1], torch.ones(1), [x], loss=lambda *_: loss(x), **settings)


@pytest.mark.parametrize("name", TWINS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("maximize", [False, True])
def test_without_a_regularizer_they_follow_torchs_own(name, dtype, maximize):
    first, *grads = torch.randn(9, 5, dtype=dtype)
    schedules = [None, lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda step: step / 8)]
    if name != "Adagrad":
        schedules.append(lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.3, total_steps=9))
    for schedule in schedules:
        builds = (functools.partial(kind, lr=0.1, maximize=maximize) for kind in TWINS[name])
        close(*(fed(build, first, grads, schedule) for build in builds))


@by_gradients
@pytest.mark.parametrize(
    "prior",
    [
        ts.priors.L1(1e-5),
        ts.priors.Gaussian(precision=1e-4),
        ts.priors.GroupL1(1e-5),
        ts.priors.Huber(1e-4, 0.1) + ts.priors.Box(-9.0, 9.0),
        ts.priors.NuclearNorm(1e-5),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_entries_without_a_gradient_move_by_about_lr_at_most(method, prior):
    table = torch.randn(4, 3).requires_grad_()
    before = table.detach().flatten().clone()
    run = under_loss(method, table, lambda x: 1e-12 * x[0].square().sum(), lr=1e-3, regularizer=prior)
    assert (run.steps(2).answer() - before).abs().max() < 1e-2


@pytest.mark.parametrize("name", ["Adam", "Adagrad"])
def test_entries_without_a_gradient_decay_as_under_torchs_weight_decay(name):
    ours, theirs = TWINS[name]
    first, grads = 1 + torch.rand(5), torch.zeros(30, 5)
    found = fed(
        functools.partial(ours, lr=1e-3, regularizer=ts.priors.Gaussian(precision=1e-4)), first, grads
    )
    expected = fed(functools.partial(theirs, lr=1e-3, weight_decay=1e-4), first, grads)
    close((first - found) / (first - expected), torch.ones(5), 0.02)
    if name == "Adagrad":
        averaging = functools.partial(ours, lr=1e-3, regularizer=ts.priors.L1(1e-6), dual_averaging=True)
        close(fed(averaging, first, grads), first - 30e-3, 1e-4)


def test_momentum_leaves_the_regularizer_its_weight():
    x = torch.zeros(2, requires_grad=True)
    settings = {"lr": 0.2, "momentum": 0.7, "regularizer": ts.priors.L1(1.0)}
    run = under_loss(optim.ProxSGD, x, lambda x: (x - torch.tensor([3, 0.5])).square().sum() / 2, **settings)
    close(run.steps(150).answer(), [2, 0])


@by_gradients
def test_maximize(method, data):
    plain = start(method, data)
    mirrored = start(method, data, maximize=True, loss=lambda *arguments: -logistic_loss(*arguments))
    close(mirrored.steps(8).answer(), plain.steps(8).answer())


def test_sgld_maximizes_and_keeps_small_steps_in_half_precision():
    build = functools.partial(optim.SGLD, lr=1e-3, temperature=0, maximize=True)
    close(fed(build, torch.ones(2).bfloat16(), torch.ones(250, 2).bfloat16()).double(), [1.25, 1.25])


@pytest.mark.parametrize("method", [*METHODS, optim.SGLD], ids=name_of)
def test_a_setting_of_torch_that_would_change_nothing_is_refused(method, data):
    for name in ("nesterov", "amsgrad", *(["maximize"] if method in BY_ROWS else [])):
        with pytest.raises(ValueError, match=f"{name} is no setting"):
            Run(method, *data, [{"params": [torch.zeros(6, requires_grad=True)], name: True}])


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_schedulers_that_pass_through_zero_or_cycle(method, data):
    cycles = {"cycle_momentum": method in (optim.ProxSGD, optim.AcceleratedProxSGD, optim.ProxAdam)}
    for schedule in (
        lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=31, **cycles),
        lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, 10),
    ):
        run = start(method, data)
        scheduler = schedule(run.optimizer)
        before = run.answer()
        for _ in range(30):
            run.steps(1)
            scheduler.step()
        assert 0 < (run.answer() - before).abs().max() < 3


class Largest(TorchDispatchMode):
    """The most entries that an operation has read or written, other than by index."""

    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if not function.__name__.startswith(("index_", "detach")):
            tensors = [
                t for t in torch.utils._pytree.tree_leaves((args, result)) if isinstance(t, torch.Tensor)
            ]
            self.size = max([self.size, *(tensor.numel() for tensor in tensors if not tensor.is_sparse)])
        return result


@by_gradients
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_sparse_step_costs_as_much_as_its_rows_or_says_why_not(method, dtype):
    table = nn.Embedding(50, 2, sparse=True, dtype=dtype)
    run = under_loss(method, table.weight, lambda _: table(torch.tensor([1, 1, 3])).square().sum())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run.steps(1).closure(0)
        with Largest() as largest:
            run.optimizer.step()
    has_warned = any("makes a sparse gradient dense, as" in str(each.message) for each in caught)
    assert has_warned or largest.size <= 6
    assert not (has_warned and method in (optim.ProxSGD, optim.ProxAdagrad, optim.ProxAdam))


@pytest.mark.parametrize("name", ["SGD", "Adagrad", "Adam"])
def test_sparse_steps_are_torchs(name):
    ours, theirs = (optim.ProxAdam, torch.optim.SparseAdam) if name == "Adam" else TWINS[name]
    rows = torch.randint(12, (8, 1, 5))
    grads = [
        torch.sparse_coo_tensor(each, torch.randn(5, 3), (12, 3), check_invariants=True) for each in rows
    ]
    first = torch.randn(12, 3)
    close(*(fed(functools.partial(kind, lr=0.1), first, grads) for kind in (ours, theirs)), 1e-4)


@pytest.mark.parametrize("method", [optim.ProxSGD, optim.ProxAdagrad, optim.ProxAdam], ids=name_of)
@pytest.mark.parametrize(
    "prior", [ts.priors.ElasticNet(0.25, 0.8), ts.priors.GroupL1(0.25)], ids=["net", "group"]
)
def test_lazy_steps_find_the_optimum_from_the_rows_touched(method, prior):
    """Each of four rows is in every fourth batch, so its loss has a quarter of the weight that the penalty has."""
    target = torch.tensor([[3.0, -2.0], [0.3, 0.2], [-2.0, 0.1], [2.0, 2.0]])
    table = nn.Embedding.from_pretrained(torch.ones(50, 2), freeze=False, sparse=True)
    settings = {"betas": (0.0, 0.9)} if method is optim.ProxAdam else {}
    lr = {optim.ProxSGD: 0.5, optim.ProxAdagrad: 2.0, optim.ProxAdam: 0.3}[method]
    optimizer = method(table.parameters(), lr, regularizer=prior, lazy=True, **settings)
    for step in range(200):
        optimizer.zero_grad()
        ((table(torch.tensor([step % 4])) - target[step % 4]).square().sum() / 2).backward()
        optimizer.step()
    close(table.weight[:4].detach(), prior.prox(target, 4.0), 2e-3)
    twin = method(table.parameters(), regularizer=prior, lazy=True)
    twin.load_state_dict(optimizer.state_dict())
    with Largest() as largest:
        twin.step()
    assert largest.size <= 2 and (table.weight[4:] == 1).all()
    assert twin.state[table.weight]["last_visit"][:5].tolist() == [197, 198, 199, 201, 0]
    with pytest.raises(ValueError, match="treats each row alike"):
        method(table.parameters(), regularizer=ts.priors.GroupL1(dim=0), lazy=True)


@pytest.mark.parametrize("method", [optim.ProxSGD, optim.ProxAdagrad, optim.ProxAdam], ids=name_of)
def test_a_parameter_that_is_pruned_to_nothing_does_not_stop_the_others(method):
    params = [torch.ones(3, size, requires_grad=True) for size in (0, 2)]
    optimizer = method(params, 0.1, regularizer=ts.priors.GroupL1(0.1))
    sum(param.sum() for param in params).backward()
    optimizer.step()
    assert (params[1] < 1).all()


@by_gradients
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_follows_float32_where_each_step_would_round_away(method, dtype, float32):
    def build(dtype):
        x = torch.ones(4, dtype=dtype, requires_grad=True)
        slopes = torch.tensor([2.0**-8, -1, 0.5, 1], dtype=dtype)
        return under_loss(method, x, lambda x: x @ slopes, lr=1e-4, regularizer=ts.priors.GroupL1(0.1))

    exact, half, resumed = build(torch.float32).steps(20), build(dtype).steps(10), build(dtype)
    resumed.optimizer.load_state_dict(half.optimizer.state_dict())
    (x,) = resumed.params
    x.data.copy_(half.params[0])
    close(resumed.steps(10).optimizer.state[x]["master"], exact.x.detach(), 1e-6)
    assert torch.equal(x, exact.x.to(dtype)) and (exact.x != 1).any()


def test_an_edit_of_a_half_precision_parameter_holds():
    x = torch.ones(2, dtype=torch.bfloat16, requires_grad=True)
    run = under_loss(optim.ProxSGD, x, torch.sum, lr=2.0**-12).steps(2)
    x.data[0] = 0
    close(run.steps(1).optimizer.state[x]["master"], [-(2.0**-12), 1 - 3 * 2.0**-12])


@pytest.mark.parametrize("method", BY_ROWS, ids=name_of)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.complex64])
def test_methods_that_take_rows_refuse_other_types(method, dtype, data):
    with pytest.raises(ValueError, match="float32 or all float64"):
        Run(method, *data, [torch.zeros(6, dtype=dtype, requires_grad=True)], regularizer=penalty(method))


def test_format_1_of_complex_and_half_precision_parameters_carries_on():
    z, x = (
        torch.zeros(1, dtype=torch.complex128, requires_grad=True),
        torch.zeros(1).bfloat16().requires_grad_(),
    )
    group = {"lr": 1.0, "eps": 1e-10, "dual_averaging": False, "average_after": None, "params": [0, 1]}
    sums = {0: {"square_sum": torch.tensor([18.0])}, 1: {"square_sum": torch.tensor([9.0]).bfloat16()}}
    optimizer = optim.ProxAdagrad([z, x])
    rest = {"shared": {}, "layout": "ProxAdagrad", "generator": None, "format_version": 1}
    optimizer.load_state_dict({"state": sums, "param_groups": [group]} | rest)
    z.grad, x.grad = torch.full_like(z, 4 + 4j), torch.full_like(x, 4)
    optimizer.step()
    close(z.detach(), [-0.8 - 0.8j])
    close(optimizer.state[x]["master"], [-0.8], 1e-6)


@pytest.mark.host_only
@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize("method", [*METHODS, optim.SGLD], ids=name_of)
def test_a_distributed_checkpoint_continues_bit_for_bit(method, data, tmp_path):
    def build():
        prior = ts.priors.TotalVariation(0.02, smoothing=0.1 if method is optim.S3MG else 0)
        prior += ts.priors.Gaussian(std=3.0)
        settings = {"prior": prior, "generator": seeded()} if method is optim.SGLD else {"regularizer": prior}
        if method in (optim.ProxSGD, optim.ProxAdam):
            settings["average_after"] = 3 if method is optim.ProxSGD else 9
        net = nn.ParameterList([torch.full((6,), 0.1)])
        return net, Run(method, *data, list(net), lr=0.1, **settings)

    (net, run), (new_net, resumed), (_, whole) = build(), build(), build()
    run.steps(7).optimizer.zero_grad()
    dcp.save({"net": net, "optimizer": get_optimizer_state_dict(net, run.optimizer)}, checkpoint_id=tmp_path)
    loaded = {"net": new_net, "optimizer": get_optimizer_state_dict(new_net, resumed.optimizer)}
    dcp.load(loaded, checkpoint_id=tmp_path)
    set_optimizer_state_dict(new_net, resumed.optimizer, loaded["optimizer"])
    resumed.waiting, resumed.batches.epoch = list(run.waiting), run.batches.epoch
    expected = whole.steps(12).x
    assert torch.equal(run.steps(5).x, expected) and torch.equal(resumed.steps(5).x, expected)
    assert method is optim.SGLD or torch.equal(resumed.answer(), whole.answer())


@pytest.mark.host_only
@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_a_full_state_dict_continues_bit_for_bit(method, data):
    """torch merges it, entry by entry, into the state of the new optimizer."""
    nets = [nn.ParameterList([torch.full((6,), 0.1)]) for _ in range(2)]
    run, resumed = (Run(method, *data, list(net), lr=0.1, regularizer=penalty(method)) for net in nets)
    options = StateDictOptions(full_state_dict=True, cpu_offload=True)
    run.steps(5).optimizer.zero_grad()
    saved = get_optimizer_state_dict(nets[0], run.optimizer, options=options)
    if not any(isinstance(value, torch.Tensor) for value in saved["state"]["0"].values()):
        pytest.skip("torch takes no full state without a tensor, not even that of its own SGD")
    set_optimizer_state_dict(nets[1], resumed.optimizer, saved, options=options)
    nets[1].load_state_dict(nets[0].state_dict())
    resumed.waiting = list(run.waiting)
    resumed.batches.epoch = run.batches.epoch
    assert torch.equal(resumed.steps(4).x, run.steps(4).x)


def test_a_copy_whose_batch_loss_evaluates_the_original_is_refused(data):
    run = start(optim.SVRG, data)
    run.optimizer.batch_loss = lambda index: run.loss(index)
    twin = copy.deepcopy(run.steps(2))
    with pytest.raises(RuntimeError, match="still evaluates the original model"):
        twin.steps(1)


def clipped_epochs(run, clip, num_epochs):
    for _ in range(num_epochs):
        for index, _ in run.batches.numbered():
            run.closure(index)
            clip(run)
            run.optimizer.step()
    return run


@pytest.mark.parametrize("method", REDUCE_VARIANCE, ids=name_of)
def test_clipping_the_step_keeps_the_optimum_and_clipping_gradients_is_refused(method, data):
    def build():
        settings = {"lr": 0.3 if method is optim.SAG else 0.6, "regularizer": ts.priors.ElasticNet(0.5, 0.1)}
        return Run(method, *data, [torch.zeros(6, requires_grad=True)], batch_size=18, **settings)

    run = clipped_epochs(build(), lambda run: run.optimizer.clip_grad_norm_(1e-3), 1)
    assert 0 < run.x.norm() <= 3 * 0.6e-3 + 1e-12
    clipped_epochs(run, lambda run: run.optimizer.clip_grad_norm_(0.05), 40)
    close(run.answer(), elastic_net_optimum(*data, 0.05, 0.45)[0], 1e-5)
    for clip in (nn.utils.clip_grad_norm_, nn.utils.clip_grad_value_):
        with pytest.raises(RuntimeError, match="keep being clipped"):
            clipped_epochs(build(), lambda run, clip=clip: clip(run.params, 0.05), 6)


@pytest.mark.parametrize(
    "edit",
    [
        lambda run: nn.utils.clip_grad_norm_(run.params, 100.0),
        lambda run: [param.grad.div_(3) for param in run.params],
        lambda run: run.params[0].grad[0].zero_(),
    ],
    ids=["idle clipping", "scaling", "masking"],
)
def test_other_edits_of_the_gradient_are_no_clipping(edit, data):
    assert clipped_epochs(start(optim.SAGA, data), edit, 12).x.isfinite().all()


@pytest.mark.parametrize("seed", range(23, 32))
def test_gradients_averaged_by_hand_are_no_clipping_while_they_settle(seed):
    """The loop adds a second shard's gradient, as an all-reduce would. Near the optimum the mean hardly changes."""
    torch.manual_seed(seed)
    matrix, y = classification(60)
    x = torch.randn(6, requires_grad=True)
    optimizer = optim.SAGA([x], 1.0, num_batches=3, regularizer=ts.priors.ElasticNet(0.15, 1 / 3))
    shards = torch.arange(60).view(3, 2, 10)
    for step in range(300):
        own, other = (
            nn.functional.binary_cross_entropy_with_logits(matrix[rows] @ x, y[rows])
            for rows in shards[step % 3]
        )
        optimizer.zero_grad()
        optimizer.select(step % 3)
        own.backward()
        x.grad.lerp_(torch.autograd.grad(other, x)[0], 0.5)
        optimizer.step()
    close(x.detach(), elastic_net_optimum(matrix, y, 0.05, 0.1)[0], 1e-5)


@pytest.mark.parametrize("method", FINITE_SUMS, ids=name_of)
@pytest.mark.parametrize("selects_first", [False, True])
def test_two_batches_in_a_step_are_refused_and_a_skipped_step_is_not(method, selects_first, data):
    def backward(run, index):
        if selects_first:
            run.optimizer.select(index)
        run.loss(index).backward()
        run.optimizer.select(index)

    run, plain = start(method, data), start(method, data)
    backward(run, 0)
    backward(run, 1)
    with pytest.raises(RuntimeError, match="select was called for several"):
        run.optimizer.step()
    for each, indices in ((run, (0, 1)), (plain, (1,))):  # a GradScaler skips a step that overflowed
        for index in indices:
            for param in each.params:
                param.grad = None
            backward(each, index)
        each.optimizer.step()
    assert torch.equal(run.x, plain.x)


@pytest.mark.parametrize("method", [optim.SVRG, optim.S2GD, optim.BlockSGD], ids=name_of)
def test_extra_passes_leave_running_statistics_alone(method):
    batches = torch.randn(3, 8, 2) + 5
    net = nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 1))
    expected = nn.BatchNorm1d(2)

    def loss(index):
        return net(batches[index]).square().mean()

    settings = {} if method is optim.BlockSGD else {"num_batches": 3, "batch_loss": loss}
    optimizer = method(net.parameters(), **settings)
    for index in (0, 1, 2, 0):
        optimizer.zero_grad()
        if settings:
            optimizer.select(index)
        optimizer.step(lambda index=index: loss(index).backward())
        expected(batches[index])
    torch.testing.assert_close(list(net.buffers()), list(expected.buffers()))
