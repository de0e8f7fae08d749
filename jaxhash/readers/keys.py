"""What the name of an array says: what it holds, and for which part of a split."""

import re
from enum import Enum, auto
from typing import NamedTuple


class Role(Enum):
    """What an array holds. A name with words of several roles takes the first of them."""

    INDEX = auto()
    CLASSES = auto()
    LABELS = auto()
    IDS = auto()
    TEXT = auto()
    FEATURES = auto()
    Y = auto()  # the labels, except in cross-modal files, where it is the text and L the labels
    UNKNOWN = auto()


class Key(NamedTuple):
    """`stem` is the name without its part, so `I_tr` and `I_te` share one."""

    stem: str
    part: str
    role: Role


WHOLE = "all"
_PART_WORDS = {
    "train": "training train trn tr",
    "database": "database retrieval gallery dbase base db",
    "query": "queries query testing test t10k tst te q",
    "validation": "validation valid val dev",
    WHOLE: "all",
}
_ROLE_WORDS = {
    Role.INDEX: "index indexes indices idx idxs ind inds mask",
    Role.CLASSES: "classes classnames labelnames targetnames categorynames",
    Role.LABELS: "label labels lab lbl gnd gt target targets class category categories l",
    Role.IDS: "id ids path paths file files filename filenames name names",
    Role.TEXT: "t text texts txt tag tags",
    Role.FEATURES: "feature features feat feats fea data x i f embedding embeddings emb "
    "vectors image images img imgs code codes hash hashes",
    Role.Y: "y",
}
PARTS = {word: part for part, words in _PART_WORDS.items() for word in words.split()}
_ROLES = {word: role for role, words in _ROLE_WORDS.items() for word in words.split()}


def parse_key(name: str) -> Key:
    """Take a name apart.

    >>> [parse_key(name)[:2] for name in ("traingnd", "XDatabase", "set.test.images")]
    [('gnd', 'train'), ('x', 'database'), ('set.images', 'query')]
    """
    part, role, levels = WHOLE, Role.UNKNOWN, []
    for level in name.split("."):
        words = [piece for word in words_of(level) for piece in _unglue(word)]
        part = next((PARTS[word] for word in words if word in PARTS), part)
        if rest := [word for word in words if word not in PARTS]:
            levels.append("_".join(rest))
            role = _role(rest)
    if name.lower().endswith("yall"):
        role = Role.TEXT
    return Key(".".join(levels), part, role)


def words_of(name: str) -> list[str]:
    """Split at punctuation and at changes of case.

    >>> words_of("XTest_fc7")
    ['x', 'test', 'fc7']
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    return re.findall(r"[^\W_]+", spaced.lower())


def _unglue(word: str) -> list[str]:
    """Split `traindata` or `xtest` into a part and a known word."""
    if word not in _ROLES and word not in PARTS:
        for part in PARTS:
            for rest in (word.removeprefix(part), word.removesuffix(part)):
                if rest in _ROLES:
                    return [part, rest]
    return [word]


def _role(words: list[str]) -> Role:
    found = {_ROLES.get(word) for word in [*words, "".join(words)]}
    return next((role for role in Role if role in found), Role.UNKNOWN)
