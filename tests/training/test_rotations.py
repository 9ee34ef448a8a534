import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.stats import special_ortho_group

from mlic_jax.training import rotations


def test_turning_finds_the_principal_axes_and_stays_a_rotation():
    axes = special_ortho_group.rvs(4, random_state=0)
    covariance = axes.T @ np.diag([8, 4, 2, 1]) @ axes
    optimizer = rotations.on_angles(optax.adam(optax.linear_schedule(0.05, 0, 400)))

    def loss(params):  # least where the rows are the eigenvectors, largest first
        return -jnp.diag(params["rotations"] @ covariance @ params["rotations"].T) @ np.array([4, 3, 2, 1])

    @jax.jit
    def step(params, state):
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        return rotations.orthonormal(optax.apply_updates(params, updates)), state

    params = {"rotations": jnp.eye(4), "other": 3 * jnp.eye(4)}
    state = optimizer.init(params)
    for _ in range(400):
        params, state = step(params, state)
        np.testing.assert_allclose(params["rotations"] @ params["rotations"].T, np.eye(4), atol=1e-3)
    np.testing.assert_allclose(np.abs(params["rotations"] @ axes.T), np.eye(4), atol=1e-2)
    np.testing.assert_array_equal(params["other"], 3 * np.eye(4))
