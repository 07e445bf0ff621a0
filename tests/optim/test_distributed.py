"""Two processes, which this test starts and which talk over loopback, against one."""

import os
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
import torch.distributed as dist
from two_ranks import needs_gloo, run_two_ranks

import torchssim as ts

SHARDS = (slice(0, 15), slice(15, 60))
PENALTY = ts.priors.ElasticNet(0.15, 1 / 3)


def consensus(matrix, y, num_steps=800, **settings):
    x, unused = (torch.zeros(6, requires_grad=True), torch.ones(2, requires_grad=True))
    optimizer = ts.optim.ConsensusADMM(
        [x, unused], 1.0, regularizer=PENALTY, num_data=len(y), local_steps=4, **settings
    )
    for _ in range(num_steps):
        optimizer.zero_grad()
        if optimizer.active:
            torch.nn.functional.binary_cross_entropy_with_logits(matrix @ x, y).backward()
        optimizer.step()
    assert (unused == 1).all()
    return x.detach()


def data_parallel(matrix, y, method, max_norm=None):
    """Equal shards, in three batches."""
    net, batches = torch.nn.Linear(6, 1, bias=False), list(zip(matrix.split(10), y.split(10), strict=True))
    wrapped = torch.nn.parallel.DistributedDataParallel(net)

    def loss(index, module=net):
        return torch.nn.functional.binary_cross_entropy_with_logits(
            module(batches[index][0])[:, 0], batches[index][1]
        )

    snapshots = method is ts.optim.S2GD
    settings = {"num_batches": 3, "batch_loss": loss, "distributed": True} if snapshots else {}
    optimizer = method(net.parameters(), 1.0, regularizer=PENALTY, **settings)
    for step in range(300):
        optimizer.zero_grad()
        if snapshots:
            optimizer.select(step % 3)
        (
            loss(step % 3, wrapped) if snapshots else sum(loss(index, wrapped) for index in range(3)) / 3
        ).backward()
        if max_norm:
            torch.nn.utils.clip_grad_norm_(net.parameters(), max_norm)
        optimizer.step()
    return net.weight.detach()[0]


def with_lightning(matrix, y):
    class Regression(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.x = torch.nn.Parameter(torch.zeros(6))

        def training_step(self, batch):
            return torch.nn.functional.binary_cross_entropy_with_logits(batch[0] @ self.x, batch[1])

        def configure_optimizers(self):
            return ts.optim.SVRG([self.x], 1.0, num_batches=4, regularizer=PENALTY)

    module, rows = Regression(), torch.utils.data.TensorDataset(matrix, y)
    pl.Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp",
        use_distributed_sampler=False,
        barebones=True,
        max_epochs=60,
        callbacks=[ts.training.FiniteSumCallback()],
    ).fit(module, torch.utils.data.DataLoader(rows, batch_sampler=ts.optim.FixedBatches(len(y), 8)))
    return module.x.detach()


def work(folder, rank):
    torch.set_default_dtype(torch.float64)
    matrix, y = torch.load(folder / "data.pt")
    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timedelta(seconds=300))
    shard, half = (matrix[SHARDS[rank]], y[SHARDS[rank]]), (matrix[rank::2], y[rank::2])
    # From some of these starts the mean gradient settles long before a rank's own, as if it were clipped.
    for seed in range(4):
        torch.manual_seed(seed)
        data_parallel(*half, ts.optim.S2GD)
    with pytest.raises(RuntimeError, match="keep being clipped"):
        data_parallel(*half, ts.optim.S2GD, max_norm=0.05)
    results = [consensus(*shard), consensus(*shard, probability=0.6)]
    results += [data_parallel(*half, method) for method in (ts.optim.S2GD, ts.optim.BlockForwardBackward)]
    # With these set, Lightning takes the process group as it finds it, and starts no processes.
    os.environ.update(LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1", MASTER_PORT="0")
    results.append(with_lightning(*half))
    torch.save(torch.stack(results), folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.mark.slow
@pytest.mark.host_only
@needs_gloo
def test_two_processes_reach_the_solution_of_one(tmp_path):
    from optim_cases import classification, elastic_net_optimum
    from oracles import close

    matrix, y = classification(60)
    torch.save((matrix, y), tmp_path / "data.pt")
    run_two_ranks(__file__, tmp_path, 600)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    alone = consensus(matrix, y)
    assert torch.equal(first, second)
    close(first, alone.expand(5, -1), 1e-7)
    close(alone, elastic_net_optimum(matrix, y, 0.05, 0.1)[0], 1e-6)


if __name__ == "__main__":
    work(Path(sys.argv[1]), int(sys.argv[2]))
