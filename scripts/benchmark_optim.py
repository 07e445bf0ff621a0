"""Time to an objective gap of 1e-6 on ℓ1 logistic regression, beside four peers; and the cost of a ProxSGD step."""

import argparse
import statistics
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import timing
import torch
import torchvision

import torchssim as ts

GAP = 1e-6
Solver = Callable[[Any, np.ndarray, float, Any], np.ndarray]


def dense_problem(num_rows: int) -> tuple[Any, np.ndarray, float]:
    """200 Gaussian features, neighbours correlated by 0.5, of which a tenth matter."""
    random = np.random.default_rng(0)
    matrix = random.standard_normal((200, num_rows), dtype=np.float32)
    for column in range(1, 200):
        matrix[column] = 0.5 * matrix[column - 1] + 0.75**0.5 * matrix[column]
    matrix = np.ascontiguousarray(matrix.T)
    return matrix, _labels(matrix, random), 1e-3


def sparse_problem(num_rows: int) -> tuple[Any, np.ndarray, float]:
    """20,000 features whose frequencies fall as those of words do, about 50 to a row of unit length."""
    random = np.random.default_rng(0)
    width = 20_000
    frequencies = 1 / (np.arange(width) + 20.0)
    columns = random.choice(width, 50 * num_rows, p=frequencies / frequencies.sum()).astype(np.int32)
    entries = random.standard_normal(len(columns), dtype=np.float32) / np.float32(50**0.5)
    starts = 50 * np.arange(num_rows + 1, dtype=np.int32)
    matrix = scipy.sparse.csr_matrix((entries, columns, starts), (num_rows, width))
    matrix.sum_duplicates()
    return matrix, _labels(5 * matrix, random), 2e-5


def _labels(matrix: Any, random: np.random.Generator) -> np.ndarray:
    truth = random.standard_normal(matrix.shape[1]) * (random.random(matrix.shape[1]) < 0.1)
    return np.where(random.logistic(size=matrix.shape[0]) < matrix @ truth, 1, -1).astype(np.float32)


def wrapped(matrix: Any) -> ts.operators.Matrix:
    return ts.operators.Matrix(matrix if scipy.sparse.issparse(matrix) else torch.from_numpy(matrix))


def ours(
    method: type | None, device: str, matrix: Any, y: np.ndarray, weight: float, passes: int | None
) -> np.ndarray:
    operator = matrix if isinstance(matrix, ts.operators.Matrix) else wrapped(matrix)
    model = ts.Model(operator, ts.likelihoods.Logistic(), ts.priors.L1(weight * len(y))).to(device)
    generator = torch.Generator().manual_seed(0)
    posterior = model(torch.from_numpy(y).to(device))
    limit: dict[str, Any] = {} if passes is None else {"max_passes": passes, "tolerance": 1e-9}
    return ts.optim.solve(posterior, method, generator=generator, progress=False, **limit).mode.numpy(
        force=True
    )


def cyanure(solver: str, matrix: Any, y: np.ndarray, weight: float, passes: int) -> np.ndarray:
    from cyanure.estimators import Classifier

    settings = {"max_iter": passes, "tol": 1e-12, "duality_gap_interval": passes + 1, "verbose": False}
    threads = torch.get_num_threads()
    estimator = Classifier(
        "logistic", "l1", False, lambda_1=weight, solver=solver, n_threads=threads, random_state=0, **settings
    )
    return estimator.fit(matrix, y).get_weights().ravel()


def scikit_learn(solver: str, matrix: Any, y: np.ndarray, weight: float, passes: int) -> np.ndarray:
    from sklearn.linear_model import LogisticRegression

    settings = {"C": 1 / (weight * len(y)), "fit_intercept": False, "max_iter": passes, "tol": 1e-12}
    return (
        LogisticRegression(l1_ratio=1, solver=solver, random_state=0, **settings).fit(matrix, y).coef_.ravel()
    )


def skglm(matrix: Any, y: np.ndarray, weight: float, level: int) -> np.ndarray:
    from skglm import SparseLogisticRegression

    estimator = SparseLogisticRegression(alpha=weight, tol=10 ** (-1 - level / 3), fit_intercept=False)
    return estimator.fit(matrix, y).coef_.ravel()


def least_effort(gap_at: Callable[[int], float], most: int) -> int | None:
    """The smallest budget that reaches the gap, by doubling and then bisection."""
    low = 0
    high = 4
    while gap_at(high) > GAP:
        if high >= most:
            return None
        low = high
        high = 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if gap_at(middle) > GAP else (low, middle)
    return high


def compare(title: str, matrix: Any, y: np.ndarray, weight: float, arguments: argparse.Namespace) -> None:
    """Each solver gets the least budget that reaches the gap, so that none pays for its stopping rule."""
    wide = matrix.astype(np.float64)
    device = arguments.device
    operator = wrapped(matrix)

    def objective(x: np.ndarray) -> float:
        return float(np.logaddexp(0, -y * (wide @ x)).mean() + weight * np.abs(x.astype(np.float64)).sum())

    mode = ours(ts.optim.SVRG, device, wide, y.astype(np.float64), weight, 200)
    best = objective(mode)
    slopes = wide.T @ (-y / (1 + np.exp(y * (wide @ mode)))) / len(y)
    violation = np.where(mode == 0, np.abs(slopes) - weight, np.abs(slopes + weight * np.sign(mode))).max()
    print(
        f"\n{title} {matrix.shape}: optimum {best:.9f}, {(mode != 0).sum()} non-zeros, KKT error {violation:.0e}"
    )
    solvers: dict[str, Solver] = {
        "torchssim default": partial(ours, None, device),
        "torchssim, Matrix built before": lambda _, *rest: ours(None, device, operator, *rest),
        "torchssim SAGA": partial(ours, ts.optim.SAGA, device),
        **{f"cyanure {name}": partial(cyanure, name) for name in arguments.cyanure},
        "scikit-learn SAGA": partial(scikit_learn, "saga"),
        "liblinear": partial(scikit_learn, "liblinear"),
        "skglm": skglm,
    }
    jobs: dict[str, timing.Work] = {}
    for name, solver in solvers.items():
        if any(word in name for word in arguments.skip):
            continue
        run = partial(solver, matrix, y, weight)
        try:
            if name == "skglm":
                first = timing.seconds(partial(skglm, matrix[:500], y[:500], weight, 3), device)
                print(f"skglm's first call, on 500 rows, takes {first:.1f} s as it compiles")
            budget = arguments.budgets.pop(0) if arguments.budgets else None
            budget = budget or least_effort(lambda effort, run=run: objective(run(effort)) - best, 64)  # type: ignore[misc]
        except ImportError as error:
            print(f"{name}: skipped, as {error.name} is not installed")
            continue
        if budget is None:
            print(f"{name}: did not reach the gap")
        else:
            jobs[f"{name}, budget {budget}"] = partial(run, budget)
    jobs["torchssim default, own stopping rule"] = partial(ours, None, device, matrix, y, weight, None)
    gaps = {name: objective(job()) - best for name, job in jobs.items()}
    rounds = [
        {name: timing.seconds(job, device) for name, job in jobs.items()} for _ in range(arguments.repeats)
    ]
    times = {name: statistics.median(seconds[name] for seconds in rounds) for name in jobs}
    for name, seconds in times.items():
        ratio = seconds / next(iter(times.values()))
        print(f"{name:44}{seconds:8.3f} s {ratio:6.2f}×   gap {gaps[name]:8.1e}", flush=True)


def step_cost(arguments: argparse.Namespace) -> None:
    params = list(torchvision.models.resnet18().to(arguments.device).parameters())
    for param in params:
        param.grad = torch.randn_like(param)
    l1 = ts.priors.L1(1e-4)
    optimizers = {
        "torch SGD": torch.optim.SGD(params, lr=1e-4),
        "ProxSGD with L1": ts.optim.ProxSGD(params, lr=1e-4, regularizer=l1),
        "torch Adam": torch.optim.Adam(params, lr=1e-4),
        "ProxAdam with L1": ts.optim.ProxAdam(params, lr=1e-4, regularizer=l1),
    }
    jobs = {name: (partial(_steps, optimizer, 5), 5) for name, optimizer in optimizers.items()}
    timing.milliseconds_per_step(jobs, arguments.device, 1)
    times = timing.milliseconds_per_step(jobs, arguments.device, 2 * arguments.repeats)
    print("\nOne step on ResNet-18")
    for name, milliseconds in times.items():
        print(f"{name:38}{milliseconds:8.2f} ms {milliseconds / times['torch SGD']:5.2f}×", flush=True)


def _steps(optimizer: torch.optim.Optimizer, count: int) -> None:
    for _ in range(count):
        optimizer.step()


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument(
        "--parts", nargs="+", default=["dense", "sparse", "step"], choices=["dense", "sparse", "step"]
    )
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--cyanure", nargs="+", default=["auto", "miso"], help="its solvers")
    parser.add_argument("--skip", nargs="+", default=[], help="solvers whose name has one of these words")
    parser.add_argument(
        "--budgets", nargs="+", type=int, default=[], help="from an earlier run, to skip the search"
    )
    arguments = timing.start(__doc__, parser)
    warnings.simplefilter("ignore")  # every solver is stopped by its budget, and says so
    for name, problem in (("dense", dense_problem), ("sparse", sparse_problem)):
        if name in arguments.parts:
            compare(name, *problem(arguments.rows), arguments)
    if "step" in arguments.parts:
        step_cost(arguments)


if __name__ == "__main__":
    main()
