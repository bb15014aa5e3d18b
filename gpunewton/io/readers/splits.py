"""Which split a name stands for, and which of those that a source has answers a request."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from typing import TypeVar

T = TypeVar("T")

# What is taken for each split, in order; None is data that names no split.
PREFERENCES = {
    "train": ("train", None, "test", "validation"),
    "test": ("test", "validation", None, "train"),
    "validation": ("validation", "test", None, "train"),
}
_WORDS = {
    "train": "train|training|trainval|trn",
    "test": "test|testing|t10k|tst",
    "validation": "val|valid|validate|validation|dev|eval|evaluation",
}
_FILLERS = "set|data|dataset|split|images?|imgs?|files|labels?|list"


def words_of(name: str) -> list[str]:
    """Lower case, cut at whatever is no letter, and inside camelCase."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=^[XYxy])(?=[Tt](rain|est)|[Vv]al)", " ", name)
    return re.findall(r"t10k|[^\W\d_]+", spaced.lower())


def split_of_word(word: str) -> str | None:
    patterns = _WORDS.items()
    return next((s for s, own in patterns if re.fullmatch(f"({own})({_FILLERS})?", word)), None)


def named_by(name: str) -> str | None:
    """The split of `seg_train`, `TestSet` or `val2017`. Of two but `train_val`, the last counts."""
    words = " ".join(words_of(name)).replace("train val", "train ").split()
    return next(filter(None, map(split_of_word, reversed(words))), None)


def family(name: str) -> tuple[str, ...]:
    """What the names of a data set's splits have in common. LIBSVM's test files end in `.t`."""
    return tuple(word for word in words_of(name) if word != "t" and not split_of_word(word))


def is_plain(name: str) -> bool:
    """Whether it names a split and nothing else, as `test` does and `test_tube` does not."""
    words = [word for word in words_of(name) if not re.fullmatch(_FILLERS, word)]
    return len(words) == 1 and split_of_word(words[0]) is not None


def choose(
    items: Iterable[T], split_of: Callable[[T], str | None], wanted: str
) -> tuple[str | None, list[T]]:
    """The split that is taken, and its items."""
    pairs = [(split_of(item), item) for item in items]
    for split in PREFERENCES[wanted]:
        if chosen := [item for own, item in pairs if own == split]:
            return split, chosen
    return None, []
