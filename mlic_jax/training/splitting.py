"""Whether a batch may be split into parts without changing what is learned.

The mean of the parts' gradients is the batch's gradient only if each example's loss is its own, and no part leaves
anything behind for the next.
"""

from typing import Any

import jax
from flax.traverse_util import flatten_dict

from mlic_jax.derived import batch_mixing
from mlic_jax.derived.plan import Plan
from mlic_jax.derived.traces import trace
from mlic_jax.forward.variables import collections_of
from mlic_jax.training import loss, mesh
from mlic_jax.training.models import trainable
from mlic_jax.training.settings import TrainConfig


def reason_not_to_split(config: TrainConfig, vgg: Any) -> str | None:
    """Returns the end of a sentence that begins with "since", or None if the batch may be split."""
    if config.accumulate_is_set:
        return f"accumulate is set to {config.accumulate}"
    state = mesh.state_shapes(config)
    if state.discriminator and state.discriminator.collections:
        return "the discriminator's state would change with each part"
    if collections_of(state.params):
        return "the model's batch statistics, or other state, would be those of each part"

    weights = (config.architecture.param_shapes(), state.discriminator and state.discriminator.params, vgg)
    batch = batch_mixing.prime_batch_size(_traced_losses(config, weights, 1))
    plan = _traced_losses(config, weights, batch)
    if node := batch_mixing.first_mixing_node(plan, batch):
        return f"the examples of a batch see each other at {node.location}"
    for (path, shape), value in zip(jax.tree.leaves_with_path(plan.result), plan.outputs, strict=True):
        if shape.size % batch and value not in plan.fixed:
            return f"the sown loss {path[0].key!r} has no batch axis, so it may depend on the whole batch"
    return None


def _traced_losses(config: TrainConfig, weights: Any, batch: int) -> Plan:
    """Traces all that a user can add to the loss, up to where the trainer takes means over the batch."""
    key = jax.random.key(0)

    def losses(weights: Any, x: Any, code: Any, given: Any) -> dict[str, Any]:
        params, discriminator, vgg = weights
        x_hat, variables = trainable(config).users_pass(params, x, code, key, given)
        logits = discriminator and config.adversary.logits(discriminator, {}, x_hat, key)[0]
        sown = flatten_dict(variables.get("losses", {}), sep="/")
        return sown | {"": (x_hat, loss.distortion_terms(config, x, x_hat, vgg), logits)}

    x, given = config.example_at(0).batch(batch)
    return trace(losses, weights, x.shape, given)
