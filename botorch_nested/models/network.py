"""A BoTorch model of any acyclic network of stages."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeVar

import torch
from botorch.acquisition.objective import (
    PosteriorTransform,
)
from botorch.exceptions import UnsupportedError
from botorch.models.model import FantasizeMixin, Model
from botorch.models.transforms.input import InputTransform
from botorch.sampling import MCSampler
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import GP, ExactGP
from torch import Tensor
from torch.nn import Module, ModuleList

from botorch_nested.checks import as_bounds, check_table
from botorch_nested.graph import Stage, sorted_stages, with_options
from botorch_nested.models.construction import (
    StageData,
    checked_fidelity,
    collect_stage_data,
    conditioned,
    fit_stage,
    inherit_warps,
    stage_model,
)
from botorch_nested.models.stages import batch_shape_of, check_stage_model, stage_view
from botorch_nested.numerics.linalg import common_shape, working_dtype
from botorch_nested.posteriors.nested import NestedPosterior, network_posterior
from botorch_nested.posteriors.propagation import Propagator

Network = TypeVar("Network", bound="NetworkModel")


class NetworkModel(Model, GP, FantasizeMixin):
    """One kriging model for each stage; the last stage is the objective.

    Args:
        stages: The stages, with the objective last.
        train_X: `batch x n x d` inputs.
        train_outputs: Each stage's `batch x n x m` outputs, by name. Stages with a
            known `function` may be left out.
        bounds: The `2 x d` ranges of the inputs; by default those of the data.
        extra_data: Further runs of single stages, as `name -> (inputs, outputs)`. A
            stage's inputs are its parents' outputs followed by its columns of X.
        kernel: As in `KrigingModel`: one value for every stage that names none, or a
            mapping from stage names.
        trend: Likewise.
        noise: Likewise.
        transform: Likewise, but "auto" by default: each stage learns a scale for each
            of its outputs and inputs. None gives the paper's model.
        prior: False for plain maximum likelihood, without the weak prior.
        input_transform: One that acts only on the points of `posterior`, such as
            `InputPerturbation` or `AppendFeatures`, for BoTorch's risk measures.
        target_fidelities: As `{column: value}`, the one column of X that holds a
            fidelity level, and its true one. Stages that read it get a `FidelityModel`.

    Attributes:
        stages: The stages, each after its parents.
        models: Their models, in that order. `model["name"]` looks one up.

    Example:
        >>> stages = [Stage("form", [0, 1]), Stage("stress", [2], parents=["form"])]
        >>> model = fit_nested_model(NetworkModel(stages, X, {"form": H, "stress": Y}))
    """

    models: Any  # A ModuleList, whose members' types mypy cannot see.

    def __init__(
        self,
        stages: Sequence[Stage],
        train_X: Tensor,
        train_outputs: Mapping[str, Tensor],
        bounds: Any = None,
        *,
        extra_data: Mapping[str, StageData] | None = None,
        kernel: Any = None,
        trend: Any = None,
        noise: Any = None,
        transform: Any = "auto",
        prior: bool = True,
        input_transform: InputTransform | None = None,
        target_fidelities: Mapping[int, float] | None = None,
    ) -> None:
        check_table("train_X", train_X)
        d = train_X.shape[-1]
        options = {"kernel": kernel, "trend": trend, "noise": noise}
        ordered = with_options(sorted_stages(stages, d), **options, transform=transform)
        data = collect_stage_data(ordered, train_X, train_outputs, extra_data or {})
        limits = None if bounds is None else as_bounds(bounds, d).to(train_X.device)
        fidelity = checked_fidelity(target_fidelities, d)
        models = [
            stage_model(s, *data[s.name], limits, prior, fidelity) for s in ordered
        ]
        self._assemble(ordered, models, train_X)
        if input_transform is not None:
            if input_transform.transform_on_train:
                raise UnsupportedError(
                    f"{type(input_transform).__name__} would change the training data, "
                    "which each stage scales by itself. Drop it, and pass bounds."
                )
            self.perturbation = input_transform

    @classmethod
    def from_stage_models(
        cls,
        stages: Sequence[Stage],
        models: Mapping[str, Model],
        train_X: Tensor | None = None,
    ) -> Self:
        """Join existing BoTorch models, one for each stage.

        Args:
            stages: The stages, with the objective last.
            models: Each stage's model of its outputs on its inputs, by name.
            train_X: The `batch x n x d` whole runs, which lead every stage's data.
        """
        d = 1 + max((column for stage in stages for column in stage.inputs), default=0)
        ordered = sorted_stages(stages, d)
        for stage in ordered:
            check_stage_model(stage.name, models.get(stage.name))
        model = cls.__new__(cls)
        model._assemble(ordered, [models[stage.name] for stage in ordered], train_X)
        return model

    def __getitem__(self, name: str) -> Model:
        return dict(zip((s.name for s in self.stages), self.models, strict=True))[name]

    @property
    def num_outputs(self) -> int:
        return len(self._columns)

    @property
    def shows_lone_objective(self) -> bool:
        """Whether the last stage has a single output, and that is the model's own."""
        widths = self.widths
        return widths[-1] == 1 and self._columns == [sum(widths) - 1]

    @property
    def widths(self) -> list[int]:
        """The number of outputs of each stage."""
        return [model.num_outputs for model in self.models]

    @property
    def batch_shape(self) -> torch.Size:
        return common_shape(*map(batch_shape_of, self.models))

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The training inputs, which BoTorch's `sample_around_best` looks for."""
        if self.train_X is None:
            raise AttributeError("A model that was joined from others has no inputs.")
        return (self.train_X,)

    @property
    def likelihood(self) -> GaussianLikelihood:
        """A stand-in, for `ExactMarginalLogLikelihood(model.likelihood, model)`."""
        return GaussianLikelihood()

    def custom_fit(self, mll: Module, **_: Any) -> Module:
        """Let `fit_gpytorch_mll` fit this model."""
        fit_nested_model(self)
        return mll.eval()

    def with_intermediates(self) -> Self:
        """Return a view whose outputs are the last stage's, then all earlier ones.

        Objectives and constraints can then read h. The view shares the stage models.
        """
        last, total = self.models[-1].num_outputs, sum(self.widths)
        return self._view([*range(total - last, total), *range(total - last)])

    def subset_output(self, idcs: list[int]) -> Self:
        """Return a view of some outputs, which shares the stage models."""
        return self._view([self._columns[index] for index in idcs])

    def propagator(
        self, noise: bool | Tensor = False, fused: bool = False
    ) -> Propagator:
        """Return the engine behind `posterior`.

        Args:
            noise: As `observation_noise` in `posterior`.
            fused: Whether to skip extended precision, which only a line search needs.
        """
        *early, last = self.models
        views = [stage_view(model, noise is True, fused) for model in early]
        return Propagator(self.stages, [*views, stage_view(last, noise, fused)])

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> NestedPosterior:
        """Return the posterior, whose moments are `batch x q x m`.

        Args:
            X: `batch x q x d` points.
            output_indices: The outputs to keep; by default all.
            observation_noise: If True, every noisy stage adds its noise and passes it
                on, as in a new run. A tensor holds the last stage's variances, and
                broadcasts to `batch x q x m`.
            posterior_transform: A transform of the posterior, as in BoTorch.
        """
        if (perturbation := getattr(self, "perturbation", None)) is not None:
            X = perturbation.transform(X)
        self.check_points(X)
        points = X.to(working_dtype(X.device))
        points = points.expand(*common_shape(X.shape[:-2], self.batch_shape), -1, -1)
        network, readout = (
            self.propagator(observation_noise),
            self.readout(points, output_indices),
        )
        return network_posterior(network, X, points, readout, posterior_transform)

    def check_points(self, X: Tensor) -> None:
        """Require `... x q x d` points."""
        if X.dim() < 2 or X.shape[-1] != self.dim:
            raise ValueError(
                f"X has shape {tuple(X.shape)}. Pass `... x q x {self.dim}` points."
            )

    def readout(
        self, like: Tensor, output_indices: Sequence[int] | None = None
    ) -> Tensor:
        """Return the `total outputs x o` matrix that picks this model's outputs."""
        indices = range(self.num_outputs) if output_indices is None else output_indices
        picked = torch.tensor([self._columns[i] for i in indices], device=like.device)
        rows = torch.arange(sum(self.widths), device=like.device)
        return (rows[:, None] == picked).to(like.dtype)

    def condition_on_observations(
        self,
        X: Tensor,
        Y: Tensor,
        H: Tensor | Mapping[str, Tensor] | None = None,
        noise: Tensor | None = None,
    ) -> Self:
        """Return a model that has also seen these runs, with the same hyperparameters.

        Args:
            X: `batch x q x d` inputs.
            Y: `batch x q x m` outputs of the last stage. Without `H`, the earlier
                stages' outputs follow them, as in `with_intermediates`.
            H: The earlier stages' outputs, side by side or by name.
            noise: Known noise variances of the last stage's outputs.
        """
        self.check_points(X)
        widths = self.widths
        if H is None and Y.shape[-1] == sum(widths):
            Y, H = Y.tensor_split([widths[-1]], -1)
        if isinstance(H, Tensor) and H.shape[-1] == sum(widths[:-1]):
            names = [stage.name for stage in self.stages[:-1]]
            H = dict(zip(names, H.split(widths[:-1], -1), strict=False))
        if not isinstance(H, Mapping):
            raise UnsupportedError(
                "A nested model cannot be conditioned on Y alone, or on part of h. "
                f"Pass all {sum(widths[:-1])} intermediate outputs as H=, or use "
                "`fantasize`, which draws them."
            )
        outputs = {**H, self.stages[-1].name: Y}
        model = self._view(self._columns)
        members = conditioned(self.stages, self.models, X, outputs, noise)
        model.models = ModuleList(members)
        if self.train_X is not None and X.shape[:-2] == self.train_X.shape[:-2]:
            model.train_X = torch.cat([self.train_X, X.detach().to(self.train_X)], -2)
        return model

    def fantasize(
        self,
        X: Tensor,
        sampler: MCSampler,
        observation_noise: Tensor | None = None,
        **_: Any,
    ) -> Self:
        """Condition on draws of every stage.

        Args:
            X: `batch x q x d` points.
            sampler: Draws the outcomes.
            observation_noise: The last stage's known variances, `batch x q x m`.

        Returns:
            A model with the batch shape `sampler.sample_shape x batch`.
        """
        self.check_points(X)
        noise = True if observation_noise is None else observation_noise
        X = X.to(working_dtype(X.device))
        draws = sampler(self.with_intermediates().posterior(X, observation_noise=noise))
        return self.condition_on_observations(X, draws, noise=observation_noise)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load a state, through each stage model's own `load_state_dict`."""
        # PyTorch skips the children's overrides, where BoTorch rescales their data.
        for index, model in enumerate(self.models):
            prefix = f"models.{index}."
            keys = [key for key in state_dict if key.startswith(prefix)]
            own = {key.removeprefix(prefix): state_dict[key] for key in keys}
            model.load_state_dict(own, strict=strict)
        return super().load_state_dict(state_dict, strict, assign)

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        """Follow `.to(...)`, and drop the caches that GPyTorch would leave stale."""
        for member in self.modules():
            anchor = next(member.parameters()) if isinstance(member, ExactGP) else None
            if anchor is not None and fn(anchor) is not anchor:
                member.prediction_strategy = None
        return super()._apply(fn, recurse)

    def _assemble(
        self, stages: Sequence[Stage], models: Sequence[Model], train_X: Tensor | None
    ) -> None:
        Model.__init__(self)
        self.stages, self.models = tuple(stages), ModuleList(models)
        self.dim = 1 + max(column for stage in stages for column in stage.inputs)
        total = sum(self.widths)
        self._columns = list(range(total - models[-1].num_outputs, total))
        inputs = None if train_X is None else train_X.detach()
        self.register_buffer("train_X", inputs, persistent=False)

    def _view(self, columns: list[int]) -> Self:
        view = copy.copy(self)
        view._modules, view._buffers = dict(self._modules), dict(self._buffers)
        view._columns = columns
        return view


def fit_nested_model(model: Network) -> Network:
    """Fit every stage in place, parents first, and return the model.

    Args:
        model: A `NestedModel` or `NetworkModel`. Known stages are left as they are.
    """
    if not isinstance(model, NetworkModel):
        raise TypeError(
            f"fit_nested_model takes a NestedModel or a NetworkModel, not "
            f"{type(model).__name__}. Use fit_gpytorch_mll for other models."
        )
    for stage, member in zip(model.stages, model.models, strict=True):
        inherit_warps(member, [model[parent] for parent in stage.parents])
        fit_stage(member)
    return model.eval()
