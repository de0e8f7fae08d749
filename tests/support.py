"""Small data and helpers. Tests share a few shapes, since compiling is most of their time."""

import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
from hypothesis import settings
from hypothesis import strategies as st

import jaxhash
from jaxhash.methods.registry import find

ROOT = Path(__file__).parents[1]
HOSTILE = ["<script>alert(1)</script>", "=1+1", "50% \"a_b\" 'c'", "猫 & $x$ \\{y} | [a](b)"]
_SMALL = {"anchors": 40, "hidden": 32, "steps": 120}


def blobs(rows=301, seed=0, spread=0.7):
    """Four overlapping classes in 10 dimensions, with the same centres for every seed."""
    centres = np.random.default_rng(7).normal(size=(4, 10))
    generator = np.random.default_rng(seed)
    labels = generator.permutation(np.arange(rows) % 4)
    return (centres[labels] + spread * generator.normal(size=(rows, 10))).astype("f4"), labels


def tags(rows=301, seed=0):
    """Four labels that overlap, and some rows with none."""
    generator = np.random.default_rng(seed)
    labels = generator.random((rows, 4)) < 0.25
    features = labels @ np.random.default_rng(7).normal(size=(4, 10)) + 1
    return (features + 0.4 * generator.normal(size=(rows, 10))).astype("f4"), labels


def two_views(make=blobs, seed=0):
    """Rows and their labels, with a second view that is a noisy, narrower mix of the first."""
    features, labels = make(seed=seed)
    mixed = features @ np.linalg.qr(np.random.default_rng(8).normal(size=(10, 7)))[0]
    noise = 0.1 * np.random.default_rng([9, seed]).normal(size=mixed.shape)
    return {"image": features, "text": (mixed + noise).astype("f4")}, labels


def identities(seed=0, classes_from=0):
    """300 classes of three rows, which vary far more in half of 24 directions than in the rest."""
    centres = np.random.default_rng([7, classes_from]).normal(size=(300, 24))
    generator = np.random.default_rng(seed)
    labels = generator.permutation(np.arange(900) % 300)
    noise = np.repeat([0.15, 1.5], 12) * generator.normal(size=(900, 24))
    return (centres[labels] + noise).astype("f4"), labels


def hidden_rule(rows=301, seed=0):
    """Classes that hang on two of many features, which fixed anchors fit poorly."""
    features = np.random.default_rng(seed).normal(size=(rows, 10)).astype("f4")
    return features, 2 * (features[:, 0] > 0) + (features[:, 1] * features[:, 2] > 0)


def small(method, **options):
    """The keywords of a quick `fit`."""
    sizes = {name: size for name, size in _SMALL.items() if name in find(method).options}
    return {"method": method, "bits": 12, **sizes, **options}


# Selection by retrieval takes the best of nearly equal scores, so rounding can change its choice.
# Two fits that sum in different orders are compared value by value only with this selection, which
# counts whole rows. With the default one, compare their scores.
BY_BALANCE = small("s2d-boost", selection="balance")


def score(model, make=blobs):
    """mAP of new queries in a new database."""
    (queries, query_labels), (database, labels) = make(seed=1), make(seed=2)
    codes = jaxhash.encode(model, queries), jaxhash.encode(model, database)
    return jaxhash.mean_average_precision(*codes, query_labels, labels)


def constant_score(make=blobs):
    """What `score` gives a model that has learned nothing."""
    codes = np.zeros((301, 2), np.uint8)
    return jaxhash.mean_average_precision(codes, codes, make(seed=1)[1], make(seed=2)[1])


@contextmanager
def compilations():
    """Gives a list that gains an entry for each compilation."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None)


@st.composite
def damaged(draw, data):
    """`data`, cut short or with a few bytes changed."""
    if draw(st.booleans()):
        return data[: draw(st.integers(0, len(data) - 1))]
    altered = bytearray(data)
    for _ in range(draw(st.integers(1, 3))):
        altered[draw(st.integers(0, len(data) - 1))] = draw(st.integers(0, 255))
    return bytes(altered)


def start(*arguments, **keywords):
    """A real Python process, with its errors in its output."""
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, cwd=ROOT, **pipes, **keywords)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]
