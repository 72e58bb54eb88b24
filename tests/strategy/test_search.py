from helpers import points, tensor
from scipy import optimize

from botorch_nested.acquisition.search import climb


def test_climbing_finds_the_bounded_maximum_that_scipy_finds():
    shape = tensor([[900, 500, 0], [500, 400, 10], [0, 10, 30]])

    def score(X, _=None):
        offset = X - tensor([0.3, 1.2, 0.6])
        return -((offset @ shape) * offset).sum(-1)

    best = optimize.minimize(
        lambda x: -score(tensor(x)).item(), [0.5] * 3, bounds=[(0, 1)] * 3
    )
    peaks, values = climb(
        score, points(2)[:, None], tensor([0.0] * 3), tensor([1.0] * 3)
    )
    assert (values + best.fun).abs().max() < 0.02 and (peaks[..., 1] == 1).all()
