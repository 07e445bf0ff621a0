"""Langevin steps with a total-variation prior: torchssim beside deepinv, then scaling and memory.

Run it with nothing else on the machine; it needs the `peers` extra. docs/benchmarks.md has the method.
"""

import itertools
import resource
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import skimage.data
import torch
from timing import empty_compile_cache, in_new_process, milliseconds_per_step, seconds, start
from torch import Tensor

import torchssim as ts
from torchssim.priors.splitting.dual import Prox
from torchssim.priors.splitting.terms import Term

STD = 0.003
WEIGHT = 11.0
STAGES = 10
SMOOTHING = STD**2
MYULA_STEP = STD**2 / 2
SKROCK_STEP = 100 * MYULA_STEP


def deblurring(size: int, device: str) -> ts.Posterior:
    """The camera image under a 5×5 uniform blur."""
    image = torch.tensor(skimage.data.camera(), device=device)[None, None] / 255
    image = torch.nn.functional.interpolate(image, size, mode="area")[0]
    blur = ts.operators.Convolution(torch.ones(5, 5) / 25, image.shape)
    model = ts.Model(blur, ts.likelihoods.Gaussian(STD), ts.priors.TotalVariation(WEIGHT)).to(device)
    return model(model.simulate(image))


def ours(name: str, num_steps: int) -> ts.samplers.Sampler:
    """A sampler that takes ``num_steps`` and stores none of them."""
    step_size = MYULA_STEP if name == "MYULA" else SKROCK_STEP
    sampler = getattr(ts.samplers, name)
    return sampler(
        num_steps, 0, step_size=step_size, smoothing=SMOOTHING, store_samples=False, progress=False
    )


class Peer:
    """deepinv's Langevin iterators on the same posterior, with its own blur, fidelity and TV prox."""

    def __init__(self, posterior: ts.Posterior, iterations: int, solver: dict[str, float]) -> None:
        import deepinv

        self.y = posterior.y[None]
        kernel = posterior.operator.kernel[None, None]
        self.physics = deepinv.physics.BlurFFT(self.y.shape[1:], kernel, device=self.y.device)
        self.fidelity = deepinv.optim.L2(sigma=STD)
        self.prior = deepinv.optim.TVPrior(def_crit=0, n_it_max=iterations)
        vars(self.prior.TVModel).update(solver)
        shared = {"alpha": 1.0, "sigma": SMOOTHING}
        self.iterators = {
            "MYULA": deepinv.sampling.ULAIterator(shared | {"step_size": MYULA_STEP}),
            "SKROCK": deepinv.sampling.SKRockIterator(
                shared | {"step_size": SKROCK_STEP, "inner_iter": STAGES, "eta": 0.05}
            ),
        }

    def prox(self, x: Tensor) -> Tensor:
        return self.prior.prox(x, gamma=SMOOTHING * WEIGHT)

    def grad(self, x: Tensor, smoothing: float) -> Tensor:
        """The Moreau envelope's gradient, which the iterators ask their prior for."""
        return (x - self.prox(x)) / smoothing

    def run(self, name: str, x: Tensor, num_steps: int) -> None:
        state = {"x": x[None]}
        for index in range(num_steps):
            state = self.iterators[name](state, self.y, self.physics, self.fidelity, self, index)


def prox_error(prox: Callable[[Tensor], Tensor], path: Tensor, exact: Tensor) -> float:
    """The error of x − prox(x), relative, at the end of a chain's ``path``; a warm start may use the rest."""
    *_, last = (prox(x[None])[0] for x in path)
    return ((last - exact).norm() / (path[-1] - exact).norm()).item()


def fastest_match(
    posterior: ts.Posterior, error: Callable[[Any], float], goal: float
) -> tuple[int, dict[str, float]]:
    """The fewest inner iterations, and the settings of its solver, with which deepinv's prox meets ``goal``."""
    for iterations, tau, rho in itertools.product(range(1, 31), (0.3, 1.0, 2.0, 3.0), (1.0, 1.25, 1.5)):
        solver = {"tau": tau, "rho": rho}
        if error(Peer(posterior, iterations, solver).prox) <= goal:
            return iterations, solver
    raise RuntimeError("no setting of deepinv's solver matches the accuracy")


def compare(device: str, repeats: int) -> None:
    """Print each sampler's time per step at 256², beside deepinv's."""
    posterior = deblurring(256, device)
    x = ts.samplers.SKROCK(1, 50, progress=False)(posterior).state["position"]
    path = ts.samplers.MYULA(4, 0, step_size=MYULA_STEP, smoothing=SMOOTHING)(posterior, x).samples[0]
    exact = posterior.prior.prox(path[-1].double(), SMOOTHING)

    def error(prox: Callable[[Tensor], Tensor]) -> float:
        return prox_error(prox, path, exact)

    ((norm, differences),) = posterior.prior.parts(posterior.event_shape)
    prox = Prox([Term(norm, differences, x, 3)])
    goal = error(
        lambda point: prox(point, point.new_tensor(SMOOTHING), ts.samplers.MYULA().prox_iterations)[0]
    )
    fewest, tuned = fastest_match(posterior, error, goal)
    peers = {
        f"deepinv at equal accuracy, its solver retuned to {tuned}": (fewest, tuned),
        "deepinv, its solver as shipped": (20, {}),
    }
    print(f"Error of our prox: {goal:.2%}")
    for name, num_steps in (("MYULA", 500), ("SKROCK", 50)):
        compiled = ours(name, num_steps).compile()
        eager = ours(name, num_steps // 5)
        first_call = seconds(partial(compiled, posterior, x), device)
        jobs = {
            "torchssim, compiled": (partial(compiled, posterior, x), num_steps),
            "torchssim, eager": (partial(eager, posterior, x), num_steps // 5),
        }
        for label, (iterations, solver) in peers.items():
            peer = Peer(posterior, iterations, solver)
            steps = num_steps // 10
            label = f"{label} ({iterations} inner, error {error(peer.prox):.2%})"
            jobs[label] = partial(peer.run, name, x[0], steps), steps
        times = milliseconds_per_step(jobs, device, repeats)
        best = times["torchssim, compiled"]
        print(f"\n{name} at 256²; compiling took {first_call - best * num_steps / 1e3:.0f} s")
        for label, value in times.items():
            print(f"  {value:9.2f} ms  {value / best:6.1f}×  {label}", flush=True)


def scale(device: str, repeats: int) -> None:
    """Print how MYULA's time per step grows from 256² to 1024²."""
    jobs = {}
    for size, num_steps in ((256, 1000), (1024, 100)):
        work = partial(ours("MYULA", num_steps).compile(), deblurring(size, device))
        work()
        jobs[f"{size}²"] = work, num_steps
    small, large = milliseconds_per_step(jobs, device, repeats).values()
    print(
        f"\nMYULA: {small:.2f} ms at 256², {large:.1f} ms at 1024²: {large / small:.1f}× for 16× the pixels"
    )


def peak_megabytes(num_steps: int, device: str) -> float:
    """The peak memory of this process after a run; call it in a new one."""
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    ours("MYULA", num_steps)(deblurring(256, device))
    if device.startswith("cuda"):
        return torch.cuda.max_memory_allocated(device) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10)


def memory(device: str) -> None:
    """Print the peak memory of runs of different lengths."""
    print("\nPeak memory at 256², with no draws stored")
    for num_steps in (1000, 10_000):
        print(f"  {in_new_process(peak_megabytes, num_steps, device):7.0f} MB after {num_steps} steps")


def main() -> None:
    arguments = start(__doc__)
    memory(arguments.device)
    with empty_compile_cache(), torch.no_grad():
        compare(arguments.device, arguments.repeats)
        scale(arguments.device, arguments.repeats)


if __name__ == "__main__":
    main()
