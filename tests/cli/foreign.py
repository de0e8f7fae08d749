"""Codes of 64 bits in the forms that other programs store, and their score by definition."""

import json

import numpy as np

_RANDOM = np.random.default_rng(0)
LABELS = np.arange(80) % 4
VALUES = np.tanh(_RANDOM.normal(size=(4, 64))[LABELS] + 2 * _RANDOM.normal(size=(80, 64)))
BITS = VALUES > 0
BYTES = np.packbits(BITS, axis=1)
WORDS = BYTES.view(">u8").astype(np.uint64).ravel()
QUERIES, DATABASE = slice(20), slice(20, None)
ARRAYS = {
    "signs": np.sign(VALUES),
    "values": VALUES,
    "sigmoid": (VALUES + 1) / 2,
    "ternary": np.where(BITS, np.arange(64) % 2, -1),
    "quantised": np.floor(np.arctanh(VALUES) * 12).astype(np.int8),
    "bytes": BYTES,
    "little": np.packbits(BITS, axis=1, bitorder="little"),
    "view": BYTES.view(np.int8),
    "offset": (BYTES.astype(int) - 128).astype(np.int8),
    "word": WORDS,
    "signed word": WORDS.view(np.int64),
    "viewed words": BYTES.view("<i4"),
    "rounded words": WORDS.astype(float)[:, None],
    "strings": np.array([f"{word:064b}" for word in WORDS]),
    "byte strings": np.array([f"{word:016x}" for word in WORDS], "S"),
}
TEXTS = {
    "bit text": ARRAYS["strings"],
    "bin": [bin(word) for word in WORDS],
    "sql bits": [f"B'{word:064b}'" for word in WORDS],
    "hex": [f"{word:016X}" for word in WORDS],
    "0x": [hex(word) for word in WORDS],
    "bytea": [f"\\x{word:016x}" for word in WORDS],
    "decimal": WORDS,
    "signed decimal": WORDS.view(np.int64),
}


def write(stem, form, rows):
    """Save one side in the working folder, and give the file's name."""
    if form in ARRAYS:
        np.savez(f"{stem}.npz", codes=ARRAYS[form][rows], labels=LABELS[rows])
        return f"{stem}.npz"
    lines = [f"{code},{label}" for code, label in zip(TEXTS[form], LABELS, strict=True)]
    np.savetxt(f"{stem}.csv", ["code,label", *lines[rows]], "%s")
    return f"{stem}.csv"


def expected(queries=BITS[QUERIES], database=BITS[DATABASE], labels=(QUERIES, DATABASE)):
    """mAP, with ties in the database's order."""
    order = (queries[:, None] != database).sum(2).argsort(kind="stable")
    hits = LABELS[labels[1]][order] == LABELS[labels[0], None]
    precision = hits.cumsum(1) / np.arange(1, hits.shape[1] + 1)
    return np.mean((precision * hits).sum(1) / hits.sum(1))


def score(command, *arguments, name="map"):
    return json.loads(command("evaluate", *arguments, "--ties", "index", "--json"))[name]
