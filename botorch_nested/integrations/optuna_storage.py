"""Keeps proposals in an Optuna study's storage. Its private names are used here alone.

Workers and restarts share nothing but the storage. Optuna records a parameter only
when the objective asks for it, which for the outer stage's may be hours later.
"""

from __future__ import annotations

import numpy as np
from optuna.samplers import PartialFixedSampler
from optuna.study import Study
from optuna.trial import FrozenTrial, Trial

from botorch_nested.integrations.framework import Params

_PROPOSAL_KEY = "botorch_nested:proposal"
_LABELLED_KEY = "botorch_nested:h_is_labelled"


def all_trials(study: Study) -> list[FrozenTrial]:
    """Return every trial as it is now, though Hyperband shows a sampler one bracket."""
    return study._storage.get_all_trials(study._study_id, deepcopy=False)


def store_proposal(study: Study, trial: FrozenTrial, params: Params) -> None:
    """Let every worker see where a trial is going."""
    # Enqueued values may be NumPy's, which JSON cannot hold.
    plain = {n: v.item() if isinstance(v, np.generic) else v for n, v in params.items()}
    study._storage.set_trial_system_attr(trial._trial_id, _PROPOSAL_KEY, plain)


def proposal(trial: FrozenTrial) -> Params:
    """Return what `store_proposal` stored."""
    return trial.system_attrs.get(_PROPOSAL_KEY, {})


def store_is_labelled(trial: Trial, is_labelled: bool) -> None:
    """Record whether the names of h are labels on an array, and not a mapping's."""
    if isinstance(trial, Trial):  # A FixedTrial has no storage.
        trial.storage.set_trial_system_attr(trial._trial_id, _LABELLED_KEY, is_labelled)


def is_labelled(trial: FrozenTrial) -> bool:
    """Return what `store_is_labelled` stored."""
    return trial.system_attrs.get(_LABELLED_KEY, False)


def settled_params(trial: FrozenTrial) -> Params:
    """Return the values that a trial has taken, or was enqueued with."""
    return trial.system_attrs.get("fixed_params", {}) | trial.params


def fixed_by_wrapper(study: Study) -> Params:
    """Return the values that a `PartialFixedSampler` around ours will set."""
    sampler = study.sampler
    return sampler._fixed_params if isinstance(sampler, PartialFixedSampler) else {}


def expected_params(trial: FrozenTrial) -> Params:
    """Return a trial's values, with those that it has yet to ask for."""
    return proposal(trial) | settled_params(trial)
