"""Each adaptive filter as a plain NumPy loop over one stream, written from its equations."""

import numpy as np


def at(value, n):
    return value[n] if np.ndim(value) else value


def run(update, x, d, num_taps, order=1, **values):
    """``update(w, X, d, **values)`` gives the next taps. The rows of X are the latest regressors, newest first."""
    dtype = np.result_type(x, d)
    w, rows, desired = np.zeros(num_taps, dtype), np.zeros((order, num_taps), dtype), np.zeros(order, dtype)
    errors = []
    for n in range(len(x)):
        rows = np.vstack([np.r_[x[n], rows[0, :-1]], rows[:-1]])
        desired = np.r_[d[n], desired[:-1]]
        errors.append(d[n] - rows[0] @ w)
        w = update(w, rows, desired, **{name: at(value, n) for name, value in values.items()})
    return np.array(errors), w


def sign(w):
    return np.where(w == 0, 0, w / np.where(w == 0, 1, abs(w)))


def soft(w, threshold):
    return sign(w) * np.maximum(abs(w) - threshold, 0)


def lms(w, rows, d, step_size):
    return w + step_size * (d[0] - rows[0] @ w) * rows[0].conj()


def nlms(w, rows, d, step_size, regularization):
    return lms(w, rows, d, step_size / (regularization + np.sum(abs(rows[0]) ** 2)))


def affine(w, rows, d, step_size, regularization, gains=1):
    directions = (gains * rows.conj()).T
    gram = rows @ directions + regularization * np.eye(len(d))
    return w + step_size * directions @ np.linalg.solve(gram, d - rows @ w)


def pnlms(w, rows, d, min_gain, min_peak, **values):
    gains = np.maximum(abs(w), min_gain * max(min_peak, abs(w).max()))
    return affine(w, rows, d, gains=gains / gains.mean(), **values)


def ipnlms(w, rows, d, proportion, **values):
    alpha, size = 2 * proportion - 1, len(w)
    gains = (1 - alpha) / (2 * size) + (1 + alpha) * abs(w) / (2 * abs(w).sum() + 2e-8)
    return affine(w, rows, d, gains=size * gains, **values)


def attracted(plain):
    def update(w, rows, d, penalty, reweighting, **values):
        return plain(w, rows, d, **values) - values["step_size"] * penalty * sign(w) / (
            1 + reweighting * abs(w)
        )

    return update


def forward_backward(prox):
    def update(w, rows, d, penalty, **values):
        return prox(affine(w, rows, d, **values), values["step_size"] * penalty)

    return update


def accelerated(prox):
    previous = 0

    def update(w, rows, d, momentum, **values):
        nonlocal previous
        ahead, previous = w + momentum * (w - previous), w
        return forward_backward(prox)(ahead, rows, d, **values)

    return update


def primal_dual(l1_weight, matrix, matrix_weight):
    """For l1_weight·‖w‖₁ + matrix_weight·‖Kw‖₁. The prox of the conjugate projects onto discs."""
    dual = np.zeros(len(matrix))

    def update(w, rows, d, penalty, dual_step_size, norm_square, **values):
        nonlocal dual
        step = values["step_size"]
        new = soft(affine(w, rows, d, **values) - step * matrix.conj().T @ dual, step * penalty * l1_weight)
        dual = dual + dual_step_size / norm_square * matrix @ (2 * new - w)
        dual = sign(dual) * np.minimum(abs(dual), penalty * matrix_weight)
        return new

    return update


def rls():
    inverse = None

    def update(w, rows, d, forgetting, regularization):
        nonlocal inverse
        x = rows[0]
        inverse = np.eye(len(w)) / regularization if inverse is None else inverse
        gain = inverse @ x.conj() / (forgetting + x @ inverse @ x.conj())
        inverse = (inverse - np.outer(gain, x @ inverse)) / forgetting
        inverse = (inverse + inverse.conj().T) / 2
        return w + gain * (d[0] - x @ w)

    return update


def sparls(inner_iterations):
    correlation = cross = 0

    def update(w, rows, d, forgetting, penalty, step_size, regularization):
        nonlocal correlation, cross
        correlation = forgetting * correlation + np.outer(rows[0].conj(), rows[0])
        cross = forgetting * cross + d[0] * rows[0].conj()
        step = step_size / (regularization + np.linalg.norm(correlation, np.inf))
        for _ in range(inner_iterations):
            w = soft((np.eye(len(w)) - step * correlation) @ w + step * cross, step * penalty)
        return w

    return update


def onto_ball(w, weights, radius):
    """By dropping the entries that the threshold kills, until it kills no more."""
    alive = np.ones(len(w), bool)
    if weights @ abs(w) <= radius:
        return w
    while True:
        threshold = (weights[alive] @ abs(w[alive]) - radius) / (weights[alive] @ weights[alive])
        survivors = alive & (abs(w) > threshold * weights)
        if (survivors == alive).all():
            return soft(w, threshold * weights)
        alive = survivors


def set_theoretic(w, rows, d, step_size, radius, error_bound, reweighting, regularization):
    moves = np.array(
        [
            soft(y - x @ w, error_bound) * x.conj() / (regularization + np.sum(abs(x) ** 2))
            for x, y in zip(rows, d, strict=True)
        ]
    )
    mean = moves.mean(0)
    extrapolation = np.mean(np.sum(abs(moves) ** 2, 1)) / np.sum(abs(mean) ** 2) if mean.any() else 1
    weights = 1 / (abs(w) + 1 / reweighting) if reweighting else np.ones(len(w))
    return onto_ball(w + step_size * min(extrapolation, len(d)) * mean, weights, radius)


def frequency_domain(size):
    """The output comes from the taps in time, so this checks the overlap-save arithmetic too."""
    inputs, errors, steps, power = [], [], [], 0

    def update(w, rows, d, step_size, robustness, regularization):
        nonlocal power
        inputs.append(rows[0, 0])
        errors.append(d[0] - rows[0] @ w)
        steps.append(step_size)
        if len(inputs) % size:
            return w
        count = -(-len(w) // size)
        past = np.r_[np.zeros((count + 1) * size), inputs]
        spectra = [np.fft.fft(past[len(past) - (p + 2) * size : len(past) - p * size]) for p in range(count)]
        plain = np.fft.fft(np.r_[np.zeros(size), errors[-size:]])
        weighted = np.fft.fft(np.r_[np.zeros(size), np.multiply(steps[-size:], errors[-size:])])
        present = np.sum(np.abs(spectra) ** 2, 0) / 2 + robustness * count * abs(plain) ** 2
        power = np.maximum(present, 0.8 * power + 0.2 * present)
        scale = regularization + power + 0.01 * power.mean()
        move = np.concatenate([np.fft.ifft(s.conj() * weighted / scale)[:size] for s in spectra])[: len(w)]
        return w + (move if np.iscomplexobj(w) else move.real)

    return update
