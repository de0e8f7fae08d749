"""Training a whole network on images in memory, with a checkpoint from which it resumes."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhash.base.archive import fingerprint, read_archive, write_archive
from jaxhash.base.compiling import usual_promotion
from jaxhash.base.errors import InputError, NumericalError
from jaxhash.base.progress import Report, progress_bar
from jaxhash.data.labels import Labels
from jaxhash.images.networks.network import Network, optimiser, step

SECONDS_BETWEEN_CHECKPOINTS = 30.0
_KIND, _VERSION = "checkpoint", 1


@usual_promotion
def descend(
    network: Network,
    start: Any,
    pixels: np.ndarray,
    labels: Labels,
    seed: int,
    checkpoint: Path | None,
    report: Report,
    progress: bool,
) -> Any:
    """The trained hash function. A run that resumes ends exactly as an unbroken one would."""
    settings = seed, network.steps, network.batch_size, network.learning_rate, network.backbone
    shapes = [leaf.shape for leaf in jax.tree.leaves(start)]  # values vary a little by machine
    recipe = f"{settings} {shapes} {fingerprint(pixels, labels.matrix)}"
    rates, carry = network.rates(start), (start, optimiser(network).init(start))
    done, carry = _resume(checkpoint, recipe, jax.tree.map(jnp.copy, carry), report)
    saved, smoothed = time.monotonic(), None
    with progress_bar(network.steps, " steps", progress, done) as bar:
        for rows, mirrored in _batches(len(pixels), network, seed, done):
            batch = np.where(mirrored[:, None, None, None], pixels[rows, :, ::-1], pixels[rows])
            *carry, loss = step(network, rates, *carry, batch, labels[rows].dense().astype("f4"))
            if not np.isfinite(loss := float(loss)):
                raise NumericalError("the loss is no longer finite: lower --learning-rate")
            done, smoothed = done + 1, loss if smoothed is None else 0.95 * smoothed + 0.05 * loss
            bar.set_postfix_str(f"loss {smoothed:.3f}", refresh=False)
            bar.update()
            if checkpoint and time.monotonic() - saved >= SECONDS_BETWEEN_CHECKPOINTS:
                arrays = {str(place): leaf for place, leaf in enumerate(jax.tree.leaves(carry))}
                write_archive(checkpoint, _KIND, _VERSION, {"recipe": recipe, "done": done}, arrays)
                saved = time.monotonic()
    return carry[0]


def _batches(
    images: int, network: Network, seed: int, first: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each step's rows, and which to mirror. They depend on the seed and the step alone."""
    size = min(network.batch_size, images)
    for number in range(first, network.steps):
        epoch, place = divmod(number, images // size)
        if number == first or place == 0:
            generator = np.random.default_rng([seed, epoch])
            order, mirrored = generator.permutation(images), generator.random(images) < 0.5
        yield order[place * size :][:size], mirrored[place * size :][:size]


def _resume(checkpoint: Path | None, recipe: str, fresh: Any, report: Report) -> tuple[int, Any]:
    if not (checkpoint and checkpoint.exists()):
        return 0, fresh
    try:
        header, arrays = read_archive(checkpoint, _KIND, _VERSION)
    except InputError as error:
        report(f"starting afresh: {error}")
        return 0, fresh
    if header.get("recipe") != recipe:
        raise InputError(
            f"{checkpoint} holds an unfinished run with other images or settings: repeat its "
            "command, delete it, or choose another --out"
        )
    report(f"resuming after step {header['done']:,}")
    leaves = [jnp.array(arrays[str(place)]) for place in range(len(arrays))]
    return header["done"], jax.tree.unflatten(jax.tree.structure(fresh), leaves)
