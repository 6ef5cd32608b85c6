import torch

from torchcf.numerics.lbfgs import Point, Search
from torchcf.tensors import choose


def test_each_draw_climbs_to_the_top_of_its_own_rosenbrock_ridge():
    top = torch.tensor([1.0, -0.5, 2.0], dtype=torch.float64)

    def evaluate(x):
        x = x.clone().requires_grad_()
        value = -((top - x[:, 0]) ** 2) - 100 * (x[:, 1] - x[:, 0] ** 2) ** 2
        ones = torch.ones_like(x)
        return Point(x.detach(), value.detach(), *torch.autograd.grad(value.sum(), x), ones, 2 * ones)

    search = Search.at(evaluate(torch.tensor([[-1.2, 1.0]] * 3, dtype=torch.float64)))
    for _ in range(120):
        before, (move, predicted) = search.point, search.propose()
        trial = evaluate(before.x + move)
        accepted = search.accepts(predicted, trial.value)
        search = search.after(move, predicted, trial.value, accepted, choose(accepted, trial, before))
        assert (search.point.value >= before.value).all()
        assert move.abs().max() <= 2 + 1e-12
    torch.testing.assert_close(search.point.x, torch.stack([top, top**2], 1), atol=1e-6, rtol=0)
