"""Takes items from a PyTorch data set by index, as its loader would, but repeatably.

A draw is a number that, with an item's index, seeds the global generators of PyTorch, NumPy and
Python. So one draw gives the same item in any order, and in any worker.
"""

from __future__ import annotations

import copy
import hashlib
import random
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from .torch_items import Item, image_and_target, item_of

T = TypeVar("T")

_TRIES_FOR_MIXING = 8  # as a collate function may mix only now and then


def is_torch_data(values: object) -> bool:
    data = sys.modules.get("torch.utils.data")
    return data is not None and isinstance(values, data.Dataset | data.DataLoader)


@contextmanager
def _borrowed_generators() -> Iterator[None]:
    import torch

    states = torch.get_rng_state(), np.random.get_state(legacy=False), random.getstate()
    try:
        yield
    finally:
        torch.set_rng_state(states[0])
        np.random.set_state(states[1])
        random.setstate(states[2])


def _seed(draw: int, index: int) -> None:
    """Each gets its own seed, as all three are Mersenne Twisters. `torch.manual_seed` would seed
    the GPUs too."""
    digest = hashlib.blake2b(f"{draw} {index}".encode(), digest_size=12).digest()
    seeds = np.frombuffer(digest, "<u4").tolist()
    sys.modules["torch"].default_generator.manual_seed(seeds[0])
    np.random.seed(seeds[1])
    random.seed(seeds[2])


def _next_numbers() -> np.ndarray:
    return np.array([sys.modules["torch"].rand(()).item(), np.random.random(), random.random()])


def _first_target(collated: Any, items: int) -> Any:
    if isinstance(collated, list | tuple) and len(collated) != items:  # a batch of each field
        return [_first_target(field, items) for field in collated]
    has_rows = isinstance(collated, list | tuple) or getattr(collated, "ndim", 0) > 0
    return collated[0] if has_rows else collated


class Items(NamedTuple):
    """What a worker needs. Its methods seed the global generators, so a `Reader` runs them."""

    name: str
    dataset: Any
    collate: Callable[[Any], Any] | None = None  # the user's own
    collates_lists: bool = True

    def _first_of(self, name: str, batch: list[Any]) -> Item:
        if self.collate is None or not self.collates_lists:
            item = self.collate(batch[0]) if self.collate else batch[0]
            return item_of(name, *image_and_target(self.name, item))
        images, targets = image_and_target(self.name, self.collate(batch))
        if not isinstance(images, Sized) or len(images) != len(batch):
            raise ValueError(
                f"the collate_fn of {self.name} must give one image for each item, as (images, "
                f"targets) or a dict, and does not for {name}; leave items out with a Subset"
            )
        return item_of(name, cast(Any, images)[0], _first_target(targets, len(batch)))

    def called(self, index: int) -> str:
        return f"image {index} of {self.name}'s data set"

    def item(self, index: int, draw: int) -> Item:
        _seed(draw, index)
        return self._first_of(self.called(index), [self.dataset[index]])

    def takes_random_numbers(self, index: int) -> bool:
        """So a transform is noticed even if it seldom acts. One that sets its own seed is fixed."""
        _seed(0, index)
        untouched = _next_numbers()
        self.item(index, 0)
        after = _next_numbers()
        if (after == untouched).all():
            return False
        self.item(index, 1)
        return bool(((after != untouched) & (after != _next_numbers())).any())

    def refuse_mixing(self, indices: list[int]) -> None:
        """Items are collated one by one, which would turn MixUp or padding into something else."""
        first, *others = (self.dataset[index] for index in indices)

        def beside(other: Any, draw: int) -> bytes:
            _seed(draw, 0)
            batch = copy.deepcopy([first, other])
            return self._first_of(self.called(indices[0]), batch).pixels.tobytes()

        for draw in range(_TRIES_FOR_MIXING):
            alone = beside(first, draw)
            if alone != beside(first, draw):  # by a generator of its own
                return
            if any(alone != beside(other, draw) for other in others):
                raise ValueError(
                    f"the collate_fn of {self.name} makes an image depend on the others of its "
                    "batch, as MixUp, CutMix and padding do, but each must stand alone; use a "
                    "loader without it"
                )


Task = Callable[[Items], T]


class _Queue:
    """The sampler of our own loader. Its keys are tasks, and its data set runs them."""

    tasks: Iterable[Task[Any]] = ()

    def __iter__(self) -> Iterator[Task[Any]]:
        return iter(self.tasks)


class _Runner:
    def __init__(self, items: Items, loader: Any) -> None:
        self._items = items
        self.given = loader.dataset
        self.start_worker = loader.worker_init_fn

    def __getitem__(self, task: Task[T]) -> T:
        return task(self._items)


def _start_worker(number: int) -> None:
    """The user's `worker_init_fn` must find their own data set in `get_worker_info`."""
    import torch

    info: Any = torch.utils.data.get_worker_info()
    runner = info.dataset
    object.__setattr__(info, "dataset", runner.given)  # it is frozen
    if runner.start_worker:
        runner.start_worker(number)


def _as_it_is(result: T) -> T:
    return result


def _listed_by(name: str, sampler: Any, is_of_batches: bool) -> np.ndarray:
    """For a sampler of an unknown kind, which may choose an order but not the images."""
    passes = []
    for draw in range(2 if isinstance(sampler, Sized) else 0):
        with _borrowed_generators():
            _seed(draw, 0)
            keys = [key for batch in sampler for key in batch] if is_of_batches else list(sampler)
        passes.append(np.sort(np.asarray(keys, np.int64)))
    if not passes or not np.array_equal(passes[0], passes[1]):
        raise ValueError(
            f"the {type(sampler).__name__} of {name} has no length, or takes other images on each "
            f"pass; give {name}.dataset or a Subset of it, with a sample_weight if need be"
        )
    return passes[0]


def _sampled(name: str, loader: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The indices that a loader may take, rising, and their weights."""
    from torch.utils import data

    is_of_batches = loader.batch_sampler is not None
    sampler = loader.batch_sampler if is_of_batches else loader.sampler
    if type(sampler) is data.BatchSampler:
        sampler, is_of_batches = sampler.sampler, False
    kind = type(sampler)
    if kind in (data.SequentialSampler, data.RandomSampler):
        return np.arange(len(sampler.data_source)), None
    if kind is data.DistributedSampler:  # with no padding, which would count some images twice
        return np.arange(sampler.rank, len(sampler.dataset), sampler.num_replicas), None
    if kind is data.WeightedRandomSampler:
        weights = sampler.weights.numpy(force=True)
        if not weights.any():
            raise ValueError(f"the sampler of {name} gives no image a weight")
        return np.arange(len(weights)), weights / weights[weights > 0].mean()
    return _listed_by(name, sampler, is_of_batches), None


class Reader:
    """Runs tasks on a data set. If its loader has workers, only they touch it, as a file that it
    opens on first use must not be shared with them."""

    def __init__(self, name: str, given: Any) -> None:
        from torch.utils import data

        self._loader = given if isinstance(given, data.DataLoader) else None
        dataset = given if self._loader is None else given.dataset
        if isinstance(dataset, data.IterableDataset) or not isinstance(dataset, Sized):
            raise ValueError(
                f"{name} is an IterableDataset or has no length, but images are taken by their "
                "index; give a data set with __len__ and __getitem__, or arrays, which may be "
                "memory-mapped"
            )
        self.indices = np.arange(len(dataset))
        self.weights: np.ndarray | None = None
        self.workers = 0
        collate = None
        if self._loader is not None:
            if type(given).__iter__ is not data.DataLoader.__iter__:
                raise ValueError(
                    f"{name} is a {type(given).__name__}, whose own __iter__ would be passed over; "
                    f"if that leaves the images as they are, give {name}.dataset"
                )
            self.indices, self.weights = _sampled(name, given)
            self.workers = given.num_workers
            if given.collate_fn not in (data.default_collate, data.default_convert):
                collate = given.collate_fn
        # An image so has the same draws in any part of its set, and on any rank.
        while type(dataset) is data.Subset:
            self.indices = np.asarray(dataset.indices, np.int64)[self.indices]
            dataset = dataset.dataset
        collates_lists = collate is not None and given.batch_sampler is not None
        self.items = Items(name, dataset, collate, collates_lists)
        self._idle: list[Any] = []  # loaders of our own, whose workers wait
        if collates_lists and len(self.indices) > 1:
            spread = self.indices[[0, len(self.indices) // 2, -1]].tolist()
            self.run_one(partial(Items.refuse_mixing, indices=spread))

    def _new_loader(self) -> Any:
        import torch

        given: Any = self._loader
        runner: Any = _Runner(self.items, given)
        return torch.utils.data.DataLoader(
            runner,
            batch_size=None,
            sampler=_Queue(),
            num_workers=self.workers,
            collate_fn=_as_it_is,
            timeout=given.timeout,
            worker_init_fn=_start_worker,
            multiprocessing_context=given.multiprocessing_context,
            generator=torch.Generator(),  # or it would take a number from the global one
            persistent_workers=True,
        )

    def run(self, tasks: Iterable[Task[T]]) -> Generator[T, None, None]:
        """Their results, in order. Workers run a few tasks ahead."""
        if not self.workers:
            for task in tasks:
                with _borrowed_generators():
                    result = task(self.items)
                yield result
            return
        loader = self._idle.pop() if self._idle else self._new_loader()
        loader.sampler.tasks = tasks
        with suppress(GeneratorExit):
            yield from loader
        self._idle.append(loader)

    def run_one(self, task: Task[T]) -> T:
        (result,) = self.run([task])
        return result

    def dismiss_workers(self) -> None:
        self._idle.clear()
