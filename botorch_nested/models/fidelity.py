"""A model of a simulator that can be run at several fidelities."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor
from torch.nn import ModuleList

from botorch_nested.checks import as_bounds, check_table
from botorch_nested.graph import Stage
from botorch_nested.models.alignment import FEWEST_TARGET_RUNS, Alignment
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.models.kriging_base import checked_noise, in_working_precision
from botorch_nested.models.scaling import input_scaling
from botorch_nested.models.stages import LevelsView, stage_view
from botorch_nested.numerics.linalg import common_shape, working_dtype
from botorch_nested.posteriors.nested import NestedPosterior, network_posterior
from botorch_nested.posteriors.propagation import Propagator
from botorch_nested.posteriors.view import StageView

# The levels span this share of their input's range, so the prior correlates them well.
_LEVEL_SPAN = 0.15
# A level has to cut the squared leave-one-out errors at the target to this share.
_USEFUL_ERROR = 0.5
MOST_LEVELS = 16
# The noise, in variances of the outputs, with which an observation changes nothing.
_IGNORED = 1e12
_STAGE_SETTINGS = "label", "inherited", "sources", "learns_output_warps", "base_skew"


class FidelityModel(Model):
    """Kriging models of m outputs, where one input says at which fidelity they ran.

    The runs of each lower level are first mapped to what the target level would have
    given: by a regression for each output, which may be nonlinear, and by a shift of
    the inputs. One `KrigingModel` of all runs then learns how closely the levels are
    correlated. A level that does not lower the leave-one-out error at the target is
    left out of it. No point has to be run at more than one level.

    A lower level is predicted from its own runs, so in a joint sample its errors are
    independent of the target's. Conditioning on it does update the target.

    Args:
        train_X: `n x d` inputs, of which one takes a few values: the levels.
        train_Y: `n x m` outputs.
        bounds: As in `KrigingModel`.
        column: The input that holds the level.
        target: Its value at the true level; by default the largest.
        **options: `kernel`, `trend`, `noise`, `transform` and `prior`, as in
            `KrigingModel`. Here `transform` is "auto" by default.

    Attributes:
        levels: The values of the lower levels.
        alignments: For each of those, its own `model` and its map to the target.
        joint: The model of the target and the mapped runs.

    Example:
        >>> inner = FidelityModel(X, H, column=2, target=1.0)
        >>> model = fit_nested_model(NestedModel.from_models(inner, KrigingModel(H, Y)))
    """

    alignments: Any  # A ModuleList, whose members' types mypy cannot see.
    train_X: Tensor
    train_Y: Tensor
    bounds: Tensor
    levels: Tensor

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        bounds: Any = None,
        *,
        column: int = -1,
        target: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        check_table("train_X", train_X)
        check_table("train_Y", train_Y, ("train_X", train_X))
        dtype, d = working_dtype(train_X.device), train_X.shape[-1]
        X, Y = (table.detach().to(dtype, copy=True) for table in (train_X, train_Y))
        if X.shape[:-2].numel() > 1 or d < 2 or column not in range(-d, d):
            raise ValueError(
                f"train_X has shape {tuple(X.shape)}, and column is {column}. Give one "
                "n x d table, with the level in that column and another input too."
            )
        self.column, values = column % d, X[..., column].unique()
        self.target = float(values[-1] if target is None else target)
        is_target = (values - self.target).abs() <= 1e-6 * values.abs().max()
        if not is_target.any():
            raise ValueError(
                f"No run is at the target {self.target:g}, only at "
                f"{values.tolist()!s:.100}. Add some, or correct the target."
            )
        if len(values) > MOST_LEVELS:
            raise ValueError(
                f"Column {column} takes {len(values)} values, and the limit is "
                f"{MOST_LEVELS} levels. Name the level's column, or use fewer levels."
            )
        self.options = {"transform": "auto", "noise": None} | options
        noise = self.options.pop("noise")
        self.learns_noise = isinstance(noise, str) and noise == "learn"
        tables = {
            "train_X": X,
            "train_Y": Y,
            "known_noise": None if self.learns_noise else checked_noise(noise, Y),
            "levels": values[~is_target],
            "bounds": self._full_bounds(X, bounds),
        }
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)
        self.joint = self._kriging(X, Y, self.known_noise, self.options)
        self.alignments = ModuleList(
            Alignment(self._own_model(level)) for level in range(len(self.levels))
        )

    @property
    def num_outputs(self) -> int:
        return self.joint.num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        return self.joint.batch_shape

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self.train_X,)

    @property
    def members(self) -> list[KrigingModel]:
        """The model of each lower level, and then that of the target."""
        return [*(alignment.model for alignment in self.alignments), self.joint]

    @property
    def informative_levels(self) -> Tensor:
        """Those of `levels` whose runs help to predict the target."""
        return self.levels[self._is_joined[:-1]]

    def level_of(self, X: Tensor) -> Tensor:
        """Return the `... x q` positions in `members` of `... x q x d` points."""
        values = torch.cat([self.levels, self.levels.new_tensor([self.target])])
        return (X[..., self.column, None] - values).abs().argmin(-1)

    def fit(self) -> Self:
        """Estimate the maps between the levels and all hyperparameters, in place."""
        X, Y = (table.flatten(0, -2) for table in (self.train_X, self.train_Y))
        is_target = self.level_of(X) == len(self.levels)
        for level, alignment in zip(self.levels, self.alignments, strict=True):
            self._copy_settings(alignment.model)
            moved = X[is_target]
            moved[:, self.column] = level
            alignment.fit(moved, Y[is_target])
        self._join().fit()
        is_judged = is_target.sum() >= FEWEST_TARGET_RUNS
        joined = self._is_joined[:-1].nonzero()[:, 0].tolist() if is_judged else []
        if useless := [index for index in joined if not self._helps_target(index)]:
            for index in useless:
                self.alignments[index].is_informative.fill_(False)
            self._join().fit()
        return self.eval()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> NestedPosterior:
        """Return the posterior of each point at its level, or else at the nearest.

        Args:
            X: `batch x q x d` points.
            output_indices: The outputs to keep; by default all m.
            observation_noise: As in `KrigingModel`.
            posterior_transform: A transform of the posterior, as in BoTorch.
        """
        stage = Stage("levels", range(X.shape[-1]))
        network = Propagator([stage], [self.stage_view(observation_noise)])
        points = X.to(self.train_X)
        points = points.expand(*common_shape(X.shape[:-2], self.batch_shape), -1, -1)
        readout = torch.eye(self.num_outputs).to(points)
        readout = readout if output_indices is None else readout[:, output_indices]
        return network_posterior(network, X, points, readout, posterior_transform)

    def stage_view(self, noise: bool | Tensor, fused: bool = False) -> StageView:
        """Return the view through which a network predicts this stage."""
        views = [stage_view(member, noise, fused) for member in self.members]
        return LevelsView(self, views, self.level_of)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> Self:
        """Return a model that has also seen these runs, with the same hyperparameters.

        Args:
            X: `batch x q x d` inputs, at any of the levels.
            Y: `batch x q x m` outputs.
            noise: Their known variances, which broadcast to Y.
        """
        X, Y = X.to(self.train_X), Y.to(self.train_X)
        level, model = self.level_of(X).unsqueeze(-1), copy.copy(self)
        model._modules = {"alignments": copy.deepcopy(self.alignments)}

        def conditioned(
            member: KrigingModel, counts: Tensor, X: Tensor, Y: Tensor
        ) -> Any:
            usual = member.noise_variances.mean(-2, True) if noise is None else noise
            variances = torch.where(counts, usual, _IGNORED * member.Y_spread**2)
            return member.condition_on_observations(X, Y, variances)

        for index, alignment in enumerate(model.alignments):
            alignment.model = conditioned(alignment.model, level == index, X, Y)
        model.joint = conditioned(
            self.joint, self._is_joined[level], *self._mapped(X, Y)
        )
        return model

    @property
    def _is_joined(self) -> Tensor:
        """Which of `members` have their runs in the joint model."""
        target = self.levels.new_ones((), dtype=torch.bool)
        return torch.stack([*(each.is_informative for each in self.alignments), target])

    def shifts(self, X: Tensor) -> Tensor:
        """Return what `joint` subtracts from `... x q x d` points, by their levels."""
        shifts = [alignment.shift for alignment in self.alignments]
        return torch.stack([*shifts, torch.zeros_like(self.bounds[0])])[
            self.level_of(X)
        ]

    def _mapped(self, X: Tensor, Y: Tensor) -> tuple[Tensor, Tensor]:
        """Map runs at any level to the target's scale."""
        level = self.level_of(X).unsqueeze(-1)
        for index, alignment in enumerate(self.alignments):
            moved, values = alignment(X, Y)
            if self.joint.transform == "log":
                values = values.clamp_min(self.train_Y.amin(-2, keepdim=True) / 10)
            X, Y = moved.where(level == index, X), values.where(level == index, Y)
        return X, Y

    def _join(self) -> KrigingModel:
        """Build `joint` anew from the alignments, and return it unfitted."""
        rows = self._is_joined[self.level_of(self.train_X).flatten()]
        X, Y = self._mapped(self.train_X, self.train_Y)
        if (noise := self.known_noise) is not None:
            noisy = self._mapped(self.train_X, self.train_Y + noise.sqrt())[1]
            noise = (noisy - Y).square()[..., rows, :]
        joint = self._kriging(X[..., rows, :], Y[..., rows, :], noise, self.options)
        self.joint = self._copy_settings(joint)
        return joint

    def _helps_target(self, index: int) -> bool:
        level = self.level_of(self.joint.train_X).flatten()
        is_target, logs = level == len(self.levels), []
        for rows in (is_target | (level == index), is_target):
            model = self.joint.with_rows(rows)
            errors = model.predictor.leave_one_out()[0] / model.Y_spread
            logs.append(errors[..., is_target[rows], :].square().sum(-1).log())
        return bool((logs[0] - logs[1]).nan_to_num(0).mean().exp() < _USEFUL_ERROR)

    def _own_model(self, index: int) -> KrigingModel:
        rows = self.level_of(self.train_X) == index
        noise = None if self.known_noise is None else self.known_noise[rows]
        options = self.options | {"trend": "auto"}
        return self._kriging(self.train_X[rows], self.train_Y[rows], noise, options)

    def _kriging(
        self, X: Tensor, Y: Tensor, noise: Tensor | None, options: dict[str, Any]
    ) -> KrigingModel:
        chosen = "learn" if self.learns_noise else noise
        model = KrigingModel(X, Y, self.bounds, noise=chosen, **options)
        model.trend_basis.level_input = self.column
        model.trend_basis.identify(model.train_X)
        if options.get("trend", "auto") == "auto":
            model.trend_basis.admit_redundant(model.train_X)
        return model

    def _copy_settings(self, model: KrigingModel) -> KrigingModel:
        """Pass on what a network has told `joint` about its stage."""
        for name in _STAGE_SETTINGS:
            setattr(model, name, getattr(self.joint, name))
        if model.base_skew is not None:
            model.base_skew = model.base_skew.view(*model.batch_shape, 1, -1)
        return model

    def _full_bounds(self, X: Tensor, bounds: Any) -> Tensor:
        given = None if bounds is None else as_bounds(bounds).to(X).flatten(0, -2)
        centre, width = input_scaling(X.flatten(0, -2), given)
        values = X[..., self.column]
        centre[:, self.column] = self.target
        width[:, self.column] = ((values - self.target).abs().max() or 1) / _LEVEL_SPAN
        return torch.cat([centre - width / 2, centre + width / 2])

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # The joint model's data follow from the alignments, so those come first.
        for index, alignment in enumerate(self.alignments):
            for name, buffer in alignment.named_buffers(recurse=False):
                buffer.copy_(
                    state_dict.get(f"{prefix}alignments.{index}.{name}", buffer)
                )
        self._join()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        moved = in_working_precision(fn, self.train_X)
        return self if moved is None else super()._apply(moved, recurse)


def at_target(model: Any) -> Any:
    """Return the model that predicts a stage's true level, which may be its own."""
    return model.joint if isinstance(model, FidelityModel) else model
