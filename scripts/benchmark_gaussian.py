"""RJPO beside Cholesky on a Gaussian deblurring posterior, as the image grows.

Run it with nothing else on the machine. docs/benchmarks.md has the method.
"""

import time

import skimage.data
import torch
from timing import seconds, start

import torchssim as ts

SIDES = (16, 32, 64, 128)
MAX_CHOLESKY_SIDE = 64
NUM_DRAWS = 200


def deblurring(side: int, device: str) -> ts.Posterior:
    """A blur that does not wrap around and a prior on differences, so that no FFT makes the precision diagonal."""
    image = torch.tensor(skimage.data.camera(), device=device)[None, None] / 255
    image = torch.nn.functional.interpolate(image, side, mode="area")[0]
    smooth = ts.priors.OnOperator(ts.priors.Gaussian(std=0.1), ts.operators.FiniteDifference(image.shape))
    blur = ts.operators.Convolution(torch.ones(5, 5) / 25, image.shape, boundary="valid")
    model = ts.Model(blur, ts.likelihoods.Gaussian(std=0.01), smooth).to(device)
    return model(model.simulate(image))


def main() -> None:
    device = start(__doc__).device
    print(
        f"Seconds for the first exact draw of a new posterior, and for {NUM_DRAWS} independent draws with set-up."
    )
    print(" unknowns  Cholesky: first     all   RJPO: first     all  iterations  acceptance  ratio of stds")
    ts.samplers.Cholesky(1)(deblurring(8, device))
    for side in SIDES:
        posterior = deblurring(side, device)
        began = time.perf_counter()
        draws = ts.samplers.RJPO(NUM_DRAWS, progress=False)(posterior)
        rate = draws.acceptance_rate.item()
        whole = (time.perf_counter() - began) * (2 - rate) / rate  # rejections repeat draws
        first = seconds(lambda: ts.samplers.RJPO(1)(posterior, draws.state), device)  # noqa: B023
        factored = f"{'':>15}{'':>8}"
        agreement = ""
        if side <= MAX_CHOLESKY_SIDE:
            one = seconds(lambda: ts.samplers.Cholesky(1)(posterior), device)  # noqa: B023
            began = time.perf_counter()
            exact = ts.samplers.Cholesky(1, num_chains=NUM_DRAWS)(posterior)
            agreement = f"{(draws.std / exact.std).mean().item():15.3f}"
            factored = f"{one:15.3f}{time.perf_counter() - began:8.2f}"
        steps = draws.stats["num_steps"].item()
        print(
            f"{side**2:9}  {factored}{first:14.3f}{whole:8.2f}{steps:12.0f}{rate:12.2f}{agreement}",
            flush=True,
        )


if __name__ == "__main__":
    main()
