import torch
from oracles import close

from torchssim.linalg.chebyshev import chebyshev_solve
from torchssim.linalg.conjugate_gradient import conjugate_gradient
from torchssim.linalg.gmres import gmres


def times(matrices):
    return lambda x: (matrices @ x[..., None])[..., 0]


def test_conjugate_gradients_solve_problems_of_any_scale():
    roots = torch.randn(3, 20, 30)
    matrices, b = roots @ roots.mT, torch.randn(3, 20) * torch.tensor([1e-8, 0.0, 1e8])[:, None]
    expected = torch.linalg.solve(matrices, b[..., None])[..., 0]
    torch.testing.assert_close(conjugate_gradient(times(matrices), b, 1), expected, rtol=1e-8, atol=0)


def test_gmres_beyond_one_restart():
    matrices, b = torch.eye(120) + 0.07 * torch.randn(2, 120, 120), torch.randn(2, 120)
    close(gmres(times(matrices), b)[0], torch.linalg.solve(matrices, b[..., None])[..., 0], 1e-8)


def test_the_polynomial_inverse_never_overshoots():
    spectrum = torch.linspace(1e-3, 1, 500)
    ratio = spectrum * chebyshev_solve(lambda x: spectrum * x, lambda x: x, torch.ones(500), 5)
    assert ratio.min() > 0 and ratio.max() <= 1 + 1e-12
    assert ratio[spectrum > 0.05].min() > 0.6
