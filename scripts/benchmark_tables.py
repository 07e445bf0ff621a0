"""``optim.solve`` with its defaults on small and wide tables, beside scikit-learn, liblinear and skglm."""

import argparse
import itertools
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import timing
from sklearn import datasets, linear_model

import torchssim as ts

GAP = 1e-6  # relative to the optimum
TOLERANCES = 10.0 ** -np.arange(2, 11)
Fit = tuple[np.ndarray, float]


class Problem(NamedTuple):
    """The summed logistic or squared loss, plus weight·‖x‖₁ or weight·‖x‖²/2."""

    name: str
    matrix: np.ndarray
    y: np.ndarray
    is_logistic: bool
    is_l1: bool
    weight: float
    intercept: bool

    def objective(self, fit: Fit) -> float:
        x, intercept = fit
        z = self.matrix @ x + intercept
        losses = np.logaddexp(0, -self.y * z) if self.is_logistic else (self.y - z) ** 2 / 2
        return float(losses.sum() + self.weight * (np.abs(x).sum() if self.is_l1 else x @ x / 2))


def small_problems(intercept: bool) -> Iterator[Problem]:
    """scikit-learn's tables, with a weight of 1. A classifier tells the second class from the rest."""
    for name in ("iris", "wine", "breast_cancer", "diabetes"):
        is_logistic = name != "diabetes"
        raw, y = getattr(datasets, f"load_{name}")(
            return_X_y=True, **{} if is_logistic else {"scaled": False}
        )
        y = np.where(y == 1, 1.0, -1.0) if is_logistic else y
        forms = {"raw": raw, "standardised": (raw - raw.mean(0)) / raw.std(0)}
        for form, is_l1 in itertools.product(forms, (True, False)):
            title = f"{name}, {form}, {'ℓ1' if is_l1 else 'ℓ2'}"
            yield Problem(title, forms[form], y, is_logistic, is_l1, 1.0, intercept)


def wide_problems(intercept: bool) -> Iterator[Problem]:
    """100 × 6000, neighbours correlated by 0.9, at shares of the weight that leaves no column."""
    random = np.random.default_rng(0)
    matrix = random.standard_normal((100, 6000))
    for column in range(1, 6000):
        matrix[:, column] = 0.9 * matrix[:, column - 1] + 0.19**0.5 * matrix[:, column]
    y = matrix[:, ::600] @ random.standard_normal(10) + random.standard_normal(100)
    for share in (0.1, 0.01):
        weight = share * np.abs(matrix.T @ (y - intercept * y.mean())).max()
        yield Problem(f"wide lasso at {share}", matrix, y, False, True, weight, intercept)


def ours(problem: Problem, device: str, tolerance: float | None = None) -> Fit:
    likelihood = ts.likelihoods.Logistic() if problem.is_logistic else ts.likelihoods.Gaussian()
    prior = ts.priors.L1(problem.weight) if problem.is_l1 else ts.priors.Gaussian(precision=problem.weight)
    model = ts.Model(ts.operators.Matrix(problem.matrix), likelihood, prior).to(device)
    found = ts.optim.solve(model(problem.y), intercept=problem.intercept, tolerance=tolerance, progress=False)
    return found.mode.numpy(force=True), found.intercept.item()


def peers(problem: Problem) -> dict[str, Callable[..., Any]]:
    """The estimators that take the problem, each as a function of ``tol``."""
    import skglm

    alpha = problem.weight / len(problem.y)
    found: dict[str, Callable[..., Any]] = {}
    if problem.is_logistic:
        logistic = partial(linear_model.LogisticRegression, C=1 / problem.weight, l1_ratio=int(problem.is_l1))
        # liblinear penalises the intercept, and less so the larger its column is.
        found["liblinear"] = partial(logistic, solver="liblinear", intercept_scaling=1e3, max_iter=1000)
        if problem.is_l1:
            found["skglm"] = partial(skglm.SparseLogisticRegression, alpha)
        else:
            found["scikit-learn Newton"] = partial(logistic, solver="newton-cholesky")
            found["scikit-learn L-BFGS"] = partial(logistic, solver="lbfgs", max_iter=1000)
    elif problem.is_l1:
        found["scikit-learn"] = partial(linear_model.Lasso, alpha, max_iter=20_000)
        found["scikit-learn LARS"] = lambda tol, **rest: linear_model.LassoLars(alpha, **rest)
        found["skglm"] = partial(skglm.Lasso, alpha)
    else:
        found["scikit-learn"] = partial(linear_model.Ridge, problem.weight)
    return found


def theirs(problem: Problem, build: Callable[..., Any], tolerance: float) -> Fit:
    estimator = build(tol=tolerance, fit_intercept=problem.intercept).fit(problem.matrix, problem.y)
    return estimator.coef_.ravel(), float(np.ravel(estimator.intercept_)[0])


def compare(problem: Problem, arguments: argparse.Namespace) -> None:
    """Each peer gets the loosest tolerance that reaches the gap. ``solve`` pays for its own stopping rule."""
    best = problem.objective(ours(problem, arguments.device, 1e-11))
    jobs: dict[str, timing.Work] = {"solve": partial(ours, problem, arguments.device)}
    for name, build in peers(problem).items():
        for tolerance in TOLERANCES:
            value = problem.objective(theirs(problem, build, tolerance))
            if value <= (1 + GAP) * best:
                best = min(best, value)
                jobs[name] = partial(theirs, problem, build, tolerance)
                break
    gap = problem.objective(jobs["solve"]()) / best - 1
    times = {
        name: 1e3 * statistics.median(timing.seconds(job, arguments.device) for _ in range(arguments.repeats))
        for name, job in jobs.items()
    }
    own = times.pop("solve")
    fastest = min(times, key=times.__getitem__, default=None)
    peer = "no peer reached the gap" if fastest is None else f"{times[fastest]:7.1f} ms  {fastest}"
    print(f"{problem.name:34}{own:7.1f} ms  gap {gap:8.1e} {peer}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--no-intercept", action="store_true")
    arguments = timing.start(__doc__, parser, dtype="float64")
    warnings.simplefilter("ignore")  # the peers warn at loose tolerances
    for problems in (small_problems, wide_problems):
        for problem in problems(not arguments.no_intercept):
            compare(problem, arguments)


if __name__ == "__main__":
    main()
