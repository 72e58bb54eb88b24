"""The two-stage model, f(x, x') = g(h(x), x')."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

from botorch.models import GenericDeterministicModel, ModelList, MultiTaskGP
from botorch.models.model import Model
from torch import Tensor

from botorch_nested.checks import check_table
from botorch_nested.graph import two_stages
from botorch_nested.known import Cheap, Misfit
from botorch_nested.models.cheap import CheapModel
from botorch_nested.models.network import NetworkModel
from botorch_nested.models.stages import check_stage_model


class NestedModel(NetworkModel):
    """An inner model of h(x) that feeds an outer model of g(h, x').

    See Wang, Wang, AlBahar and Yue, "Nested Bayesian Optimization for Computer
    Experiments". Data is in the user's own units.

    Args:
        train_X: `batch x n x d` inputs.
        train_H: `batch x n x p` intermediate outputs.
        train_Y: `batch x n x m` final outputs.
        inner_dims: The columns of X that h reads; by default all.
        outer_dims: The columns that g reads directly; by default the remaining ones.
        bounds: The `2 x d` ranges of the inputs; by default those of the data.
        **options: `kernel`, `trend`, `noise`, `transform`, `prior`, `extra_data`,
            `input_transform` and `target_fidelities`, as in `NetworkModel`. The stages
            are "inner" and "outer", so `noise={"outer": "learn"}` makes only g noisy.

    Example:
        >>> model = fit_nested_model(NestedModel(X, H, Y, inner_dims=[0, 1]))
        >>> model.posterior(test_X).mean
    """

    dim: int
    _dim_is_open = False

    def __init__(
        self,
        train_X: Tensor,
        train_H: Tensor,
        train_Y: Tensor,
        inner_dims: Sequence[int] | None = None,
        outer_dims: Sequence[int] | None = None,
        bounds: Any = None,
        **options: Any,
    ) -> None:
        check_table("train_X", train_X)
        check_table("train_H", train_H, ("train_X", train_X))
        check_table("train_Y", train_Y, ("train_X", train_X))
        stages = two_stages(train_X.shape[-1], inner_dims, outer_dims)
        outputs = {"inner": train_H, "outer": train_Y}
        super().__init__(stages, train_X, outputs, bounds, **options)

    @classmethod
    def from_models(
        cls,
        inner: Model,
        outer: Model | Cheap | Misfit,
        inner_dims: Sequence[int] | None = None,
        outer_dims: Sequence[int] | None = None,
    ) -> Self:
        """Join two BoTorch models. They are used as they are, and not copied.

        Args:
            inner: A model of H on `X[..., inner_dims]`. Its outputs may be correlated.
            outer: A model of Y on `cat([H, X[..., outer_dims]], -1)`; a
                `DeterministicModel`, a `Misfit` or a `Cheap` objective if g is known.
            inner_dims: By default the first columns, as many as `inner` reads.
            outer_dims: By default the remaining columns, as many as `outer` reads.
        """
        check_stage_model("inner", inner)
        reads_inner, reads_outer = _input_count(inner), _input_count(outer)
        if isinstance(outer, Misfit):
            outer.check_width(reads_outer := inner.num_outputs)
            outer = GenericDeterministicModel(outer)
        elif isinstance(outer, Cheap):
            outer = CheapModel(outer, inner.num_outputs, 1)
        check_stage_model("outer", outer)
        if inner_dims is None:
            if reads_inner is None:
                raise ValueError("Cannot tell what `inner` reads. Pass inner_dims.")
            inner_dims = range(reads_inner)
        direct = None if reads_outer is None else reads_outer - inner.num_outputs
        if outer_dims is None:
            d = max(len(inner_dims) + (direct or 0), max(inner_dims, default=0) + 1)
        else:
            d = max([*inner_dims, *outer_dims], default=0) + 1
        stages = two_stages(d, inner_dims, outer_dims)
        given = (len(stages[0].inputs), inner.num_outputs + len(stages[1].inputs))
        needed = reads_inner, reads_outer
        for stage, reads, count in zip(stages, needed, given, strict=True):
            if reads not in (None, count):
                raise ValueError(
                    f"The {stage.name} model reads {reads} columns but would get "
                    f"{count}. Correct {stage.name}_dims; the outer model reads h "
                    "first, then x'."
                )
        model = cls.from_stage_models(stages, {"inner": inner, "outer": outer})
        model._dim_is_open = outer_dims is None and reads_outer is None
        return model

    def check_points(self, X: Tensor) -> None:
        # A known g does not tell how many columns it reads, so the first points do.
        if self._dim_is_open and X.dim() > 1 and X.shape[-1] >= self.dim:
            self.dim, self._dim_is_open = X.shape[-1], False
            self.stages = tuple(two_stages(self.dim, self.inner_dims, None))
        super().check_points(X)

    @property
    def inner(self) -> Model:
        """The model of H on `X[..., inner_dims]`."""
        return self.models[0]

    @property
    def outer(self) -> Model:
        """The model of Y on `cat([H, X[..., outer_dims]], -1)`."""
        return self.models[1]

    @property
    def inner_dims(self) -> list[int]:
        """The columns of X that the inner model reads."""
        return list(self.stages[0].inputs)

    @property
    def outer_dims(self) -> list[int]:
        """The columns of X that the outer model reads directly."""
        return list(self.stages[1].inputs)


def _input_count(model: Model) -> int | None:
    if isinstance(model, ModelList):
        return next(filter(None, map(_input_count, model.models)), None)
    # An input transform may have changed the number of stored columns.
    original = getattr(model, "_original_train_inputs", None)
    inputs = getattr(model, "train_inputs", [None])[0] if original is None else original
    return None if inputs is None else inputs.shape[-1] - isinstance(model, MultiTaskGP)
