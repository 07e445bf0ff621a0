"""FSDP in two processes, which this test starts and which talk over loopback, against plain parameters."""

import os
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from optim_cases import BY_GRADIENTS, FINITE_SUMS
from two_ranks import needs_gloo, run_two_ranks

from torchssim import optim, priors


class Training:
    """Every rank has the same data. Five rows shard unevenly, and one row leaves a rank with nothing."""

    def __init__(self, method, settings, mesh=None, dtype=torch.float64):
        torch.manual_seed(int(os.environ.get("TORCHSSIM_SEED", 0)))
        self.inputs = torch.randn(8, 4, dtype=dtype)
        self.net = torch.nn.Sequential(torch.nn.Linear(4, 5), torch.nn.Tanh(), torch.nn.Linear(5, 1)).to(
            dtype
        )
        if mesh is not None:
            dist.fsdp.fully_shard(self.net, mesh=mesh)
        if method in FINITE_SUMS:
            settings = settings | {"num_batches": 1}
        self.optimizer = method(self.net.parameters(), 0.05, **settings)

    def steps(self, count):
        for _ in range(count):
            self.optimizer.zero_grad()
            if type(self.optimizer) in FINITE_SUMS:
                self.optimizer.select(0)
            (self.net(self.inputs) - 1).square().mean().backward()
            self.optimizer.step()
        return self

    def answer(self):
        with self.optimizer.estimate():
            params = [p.full_tensor() if hasattr(p, "full_tensor") else p for p in self.net.parameters()]
            return torch.cat([param.detach().flatten() for param in params])

    def state(self):
        parts = dist.checkpoint.state_dict.get_state_dict(self.net, self.optimizer)
        return dict(zip(("model_state_dict", "optim_state_dict"), parts, strict=True))

    def load(self, folder):
        state = self.state()
        dist.checkpoint.load(state, checkpoint_id=folder)
        dist.checkpoint.state_dict.set_state_dict(self.net, self.optimizer, **state)
        return self


def work(folder, rank):
    import torch.distributed.checkpoint.state_dict
    import torch.distributed.fsdp

    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timedelta(seconds=600))
    mesh = dist.device_mesh.init_device_mesh("cpu", (2,))
    penalties = (priors.ElasticNet(0.05, 0.5), priors.GroupL1(0.1, dim=0) + priors.L1Ball(1.0))
    cases = [
        (method, {"regularizer": penalty}, torch.float64) for method in BY_GRADIENTS for penalty in penalties
    ]
    cases += [(optim.RDA, {"regularizer": each, "average_after": 1}, torch.bfloat16) for each in penalties]
    accepted = set()
    for index, (method, settings, dtype) in enumerate([*cases, (optim.SGLD, {}, torch.float64)]):
        try:
            first = Training(method, settings, mesh, dtype)
        except ValueError as error:
            assert f"{method.__name__} cannot take sharded parameters" in str(error)
            continue
        dist.checkpoint.save(first.steps(3).state(), checkpoint_id=folder / str(index))
        resumed = Training(method, settings, mesh, dtype).load(folder / str(index))
        expected = Training(method, settings, dtype=dtype).steps(6).answer()
        for run in (first, resumed):
            torch.testing.assert_close(run.steps(3).answer(), expected)
        accepted.add(method)
    assert accepted >= {optim.RDA, optim.ProxSGD, optim.ProxAdam, optim.ProxAdagrad, optim.AcceleratedProxSGD}
    dist.barrier()
    dist.destroy_process_group()


@pytest.mark.slow
@pytest.mark.host_only
@needs_gloo
def test_every_optimizer_steps_and_resumes_on_sharded_parameters_or_refuses_them(tmp_path):
    run_two_ranks(__file__, tmp_path, 900)


if __name__ == "__main__":
    work(Path(sys.argv[1]), int(sys.argv[2]))
