"""Which rule of the optimiser each weight follows, and what is put right after a step."""

from mlic_jax.model.config import Params
from mlic_jax.training import rotations
from mlic_jax.training.models import trainable
from mlic_jax.training.settings import TrainConfig


def group_of(config: TrainConfig, path: tuple[str, ...], ndim: int) -> str:
    """Returns the name of a weight's group. Muon gives each group an optimiser of its own."""
    if trainable(config).has_filter_bank:
        if path[-1].endswith("rotations"):
            return "rotations"
        if "slope" in path:  # these start near their optimum, and multiply large values
            return "linear"
    if path[-1] == "kernel" and ndim >= 2:
        return "kernels"
    return "prior" if path[0] == "prior" else "rest"


def project(config: TrainConfig, params: Params) -> Params:
    """Makes the filter bank's rotations orthonormal again, if the model has any."""
    return rotations.orthonormal(params) if trainable(config).has_filter_bank else params


def after_update(config: TrainConfig, params: Params) -> Params:
    """Projects the weights, and finds the medians of z that go with the updated prior."""
    params = project(config, params)
    find_medians = trainable(config).find_medians
    if find_medians is None or "medians" not in params.get("prior", {}):  # a copy of model/ may have another prior
        return params
    return {**params, "prior": {**params["prior"], "medians": find_medians(params["prior"])}}
