import torch
from helpers import points, tensor
from scipy import optimize

from botorch_nested.acquisition.search import climb
from botorch_nested.strategy.warping import choose_warp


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


def test_a_distance_is_squared_about_its_tip_and_a_smooth_output_is_left():
    X = points(25, 2)[None]
    Y = torch.stack([7 + (X - 0.4).norm(dim=-1), torch.sin(4 * X).sum(-1)], -1)
    warp = choose_warp(X, Y)
    assert warp.active.flatten().tolist() == [True, False]
    assert abs(warp.pivot[0, 0, 0] - 7) < 1e-9
    torch.testing.assert_close(warp.invert(warp.apply(Y)), Y)


def test_an_objective_that_spans_orders_of_magnitude_is_logged_in_either_direction():
    X = points(30, 2)[None]
    Y = torch.exp(3 * torch.sin(4 * X).sum(-1, keepdim=True)) * tensor([1, -1])
    warp = choose_warp(X, Y, logs=True)
    assert warp.log_side.flatten().tolist() == [1, -1]
    assert torch.equal(warp.apply(Y).argsort(-2), Y.argsort(-2))
    torch.testing.assert_close(warp.invert(warp.apply(Y)), Y)
