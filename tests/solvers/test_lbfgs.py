import torch

from torchcf.solvers.uplink.lbfgs import Point, Search, advance


def test_each_draw_descends_to_the_minimum_of_its_own_rosenbrock_valley():
    minimum = torch.tensor([1.0, -0.5, 2.0], dtype=torch.float64)

    def evaluate(x):
        x = x.clone().requires_grad_()
        value = (minimum - x[:, 0]) ** 2 + 100 * (x[:, 1] - x[:, 0] ** 2) ** 2
        return Point(x.detach(), value.detach(), *torch.autograd.grad(value.sum(), x), torch.ones_like(x), minimum)

    search = Search.at(evaluate(torch.tensor([[-1.2, 1.0]] * 3, dtype=torch.float64)))
    for _ in range(120):
        before, search = search.point.value, advance(search, evaluate)
        assert (search.point.value <= before).all()
    torch.testing.assert_close(search.point.x, torch.stack([minimum, minimum**2], 1), atol=1e-6, rtol=0)
