"""Measures the entries of θ that do not train, but follow the images: the filters of a whitening
layer, and the fixed statistics of batch normalisation."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..backends.algebra import ColumnMoments
from ..nn.layers.batch_norm import FixedNorm
from ..nn.layers.whiten import Whitening
from ..nn.names import Use
from ..nn.network import Network
from ..support.arrays import Array, namespace, to_host
from .feed import Selection
from .function import BatchFunction

_FEWEST_IMAGES = 512
_SHARE_OF_IMAGES = 1 / 32  # so that measuring takes about a hundredth of an epoch
SAMPLES = 6  # that those images are cut into
_WILD = 3.0  # times the median sample's variance
_WHITENED_PATCHES = 2**19
_FEWEST_WHITENED = 32  # images


class _Spread(NamedTuple):
    """Of some rows. Squares are taken about each part's own mean, so that they do not cancel."""

    rows: int
    mean: np.ndarray
    variance: np.ndarray  # of each column, or the covariances of all


def _pooled(parts: Sequence[_Spread]) -> _Spread:
    counts, means, variances = (np.array(each, np.float64) for each in zip(*parts, strict=True))
    shares = counts / counts.sum()
    mean = shares @ means
    offsets = means - mean
    between = (offsets.T * shares) @ offsets if variances.ndim == 3 else shares @ offsets**2
    return _Spread(int(counts.sum()), mean, np.tensordot(shares, variances, 1) + between)


def _of_all_ranks(f: BatchFunction, parts: Sequence[_Spread]) -> _Spread:
    return _pooled([part for own in f.ranks.gather(list(parts)) for part in own])


def write(f: BatchFunction, theta: Array, use: Use, values: np.ndarray) -> None:
    placed = f.device.asarray(values.ravel())
    indices = f.net.layout.indices(use)
    if indices is None:
        f.algebra.assign(f.net.layout.place_of(use).part_of(theta), placed)
    else:
        theta[namespace(theta).asarray(indices)] = placed


def _holds(net: Network, theta: Array, use: Use, values: np.ndarray | float) -> bool:
    return bool((to_host(net.layout.values(use, theta)) == np.ravel(values)).all())


def unmeasured_whitening(net: Network, theta: Array) -> Whitening | None:
    node = net.nodes[0]
    if isinstance(node, Whitening):
        return node if _holds(net, theta, node.uses["weight"], node.unmeasured().weight) else None
    return None


def images_to_whiten_by(node: Whitening) -> int:
    return max(_FEWEST_WHITENED, _WHITENED_PATCHES // node.positions)


def measure_whitening(f: BatchFunction, theta: Array, node: Whitening, images: Selection) -> None:
    parts = {}

    def keep(span: slice, chunk: Array) -> None:
        pixels = to_host(chunk).reshape(-1, *node.in_shapes[0])
        for number, image in enumerate(pixels, span.start):
            patches = node.patches([image[None]])[0].astype(np.float64)
            mean = patches.mean(axis=0)
            centred = patches - mean
            parts[number] = _Spread(len(patches), mean, centred.T @ centred / len(patches))

    f.visit_images(images, keep)
    _, mean, covariance = _of_all_ranks(f, [_pooled(list(parts.values()))] if parts else [])
    for use, values in zip(node.uses.values(), node.measured(mean, covariance), strict=True):
        write(f, theta, use, values)


def has_unmeasured_statistics(net: Network, theta: Array, norms: Sequence[FixedNorm]) -> bool:
    def is_fresh(norm: FixedNorm) -> bool:
        uses = norm.uses
        return _holds(net, theta, uses["mean"], 0.0) and _holds(net, theta, uses["variance"], 1.0)

    return bool(norms) and all(map(is_fresh, norms))


def images_for_statistics(images: int) -> int:
    return max(_FEWEST_IMAGES, round(_SHARE_OF_IMAGES * images))


def _spreads(
    f: BatchFunction, theta: Array, norms: Sequence[FixedNorm], images: Selection
) -> list[_Spread]:
    """Of each norm's input, on all ranks."""
    found: dict[int, list[ColumnMoments]] = {}

    def keep(span: slice, inputs: Sequence[Array]) -> None:
        if span.start == 0:  # a sweep starts again if memory runs out
            found.clear()
        pairs = zip(inputs, norms, strict=True)
        rows = (values.reshape(-1, norm.out_channels) for values, norm in pairs)
        found[span.start] = list(map(f.algebra.column_moments, rows))

    f.visit_inputs_of(theta, images, [norm.name for norm in norms], keep)
    spreads = []
    for number in range(len(norms)):
        own: list[_Spread] = []
        for counts, values in (chunk[number] for chunk in found.values()):
            own += map(_Spread, counts, *to_host(values).swapaxes(0, 1))
        spreads.append(_of_all_ranks(f, own))
    return spreads


def _tame(samples: list[list[_Spread]]) -> list[list[_Spread]]:
    """In training, a wild image upsets only its own group. Among fixed statistics it would upset
    every answer, so a sample that is far wider than the others is left out."""
    widths = np.array([[spread.variance.sum() for spread in sample] for sample in samples])
    is_wild = (widths > _WILD * np.median(widths, axis=0)).any(axis=1)
    return [sample for sample, wild in zip(samples, is_wild, strict=True) if not wild] or samples


def measure_statistics(
    f: BatchFunction, theta: Array, norms: Sequence[FixedNorm], samples: Iterable[Selection]
) -> None:
    """Of each norm's input over these samples of images, in one pass of `f`, which must not fold
    its norms. Norms that share their statistics pool their inputs."""
    parts: dict[tuple[Use, Use], list[_Spread]] = defaultdict(list)
    for sample in _tame([_spreads(f, theta, norms, images) for images in samples]):
        for norm, spread in zip(norms, sample, strict=True):
            parts[norm.uses["mean"], norm.uses["variance"]].append(spread)
    for (of_mean, of_variance), own in parts.items():
        _, mean, variance = _pooled(own)
        write(f, theta, of_mean, mean)
        write(f, theta, of_variance, variance)
