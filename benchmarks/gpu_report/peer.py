"""PyTorch at its best on a card: channels-last, cuDNN's autotuning, torch.compile and CUDA graphs.

The passes take TF32, and training and prediction take mixed precision. Beside the emulator it runs
on the CPU, where it is traced but not compiled, and has no graphs.
"""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch
from torch.nn import functional

import gpunewton as gn
from gpunewton.io.readers.base import Dataset

from .. import timing
from ..peers.by_hand import HandPeer, batch_sizes, channels_last
from ..peers.training import ADAMW, Forward, Training
from ..timing import Job
from .torch_airnet import airnet

_WARM_UPS = 3  # which compile, let cuDNN choose, and make the optimiser's state
_ROUNDS, _REPEATS = 5, 10
_WHOLE_RUN = ADAMW._replace(smoothing=0.1, batch_size=256)
# Each gives the way that PyTorch ran, and then its seconds.
Timings = Iterator[tuple[str, float]]


class Peer:
    def __init__(self, net: gn.Network, tiny: bool) -> None:
        self._net = net
        self._tiny = tiny
        self._device = "cpu" if tiny else "cuda"
        has_bfloat16 = tiny or torch.cuda.get_device_capability()[0] >= 8
        self._compiler = "aot_eager" if tiny else "inductor"
        self._half = torch.bfloat16 if has_bfloat16 else torch.float16

    def _own_stream(self) -> AbstractContextManager[object]:
        """A backward pass runs on its forward pass's stream, and the default cannot be captured."""
        return nullcontext() if self._tiny else torch.cuda.stream(torch.cuda.Stream())

    def _versions(self) -> Iterator[tuple[str, HandPeer]]:
        """The compiled one comes last, as it may take all the time that is left."""
        for way in ("eager", "compiled"):
            own = HandPeer(self._net, self._net.init(0), self._device, tf32=True)
            if way == "compiled":
                own.compiled(self._compiler)
            yield way, own

    def _replayed(self, job: Job) -> Job:
        for _ in range(1 if self._tiny else _WARM_UPS):
            job()
        if self._tiny:
            return job
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph, stream=torch.cuda.current_stream()):
            job()
        return graph.replay

    def _seconds(self, job: Job) -> float:
        replay = self._replayed(job)
        if self._tiny:
            return timing.seconds(replay)
        seconds = []
        for _ in range(_ROUNDS):
            start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
            replay()
            start.record()
            for _ in range(_REPEATS):
                replay()
            end.record()
            end.synchronize()
            seconds.append(start.elapsed_time(end) / 1e3 / _REPEATS)
        return statistics.median(seconds)

    def passes(self, X: np.ndarray) -> Iterator[tuple[str, str, float]]:
        """Each pass's name too. Only the batch size with the fastest gradient is compiled."""
        sizes = (len(X),) if self._tiny else batch_sizes(self._device, self._net.input_shape)
        gradient_seconds = {}
        with self._own_stream():
            for way, own in self._versions():
                for size in sizes:
                    for name, job in own.queued_jobs(X, self._net.init(1), size).items():
                        seconds = self._seconds(job)
                        if name == "gradient":
                            gradient_seconds[size] = seconds
                        yield name, f"{way}, batches of {size}", seconds
                sizes = (min(gradient_seconds, key=gradient_seconds.__getitem__),)

    def _trainable(self, X: np.ndarray) -> Iterator[tuple[str, Forward, list[torch.Tensor]]]:
        """Each way's forward pass and parameters."""
        if not self._net.batch_norms():
            yield from ((way, own.forward, own.parameters) for way, own in self._versions())
            return
        torch.backends.cudnn.benchmark = True
        module = airnet(self._net, X, self._device)
        parameters = [each for each in module.parameters() if each.requires_grad]
        yield "eager", module, parameters
        yield "compiled", torch.compile(module, dynamic=False, backend=self._compiler), parameters

    def _training_step(
        self, forward: Forward, parameters: list[torch.Tensor], X: np.ndarray, y: np.ndarray
    ) -> Job:
        images = channels_last(X, self._device)
        labels = torch.tensor(y, device=self._device)
        optimiser = torch.optim.SGD(parameters, 1e-4, momentum=0.9, fused=True)

        def step() -> None:
            optimiser.zero_grad()
            with torch.autocast(self._device, self._half, cache_enabled=False):
                loss = functional.cross_entropy(forward(images), labels)
            loss.backward()
            optimiser.step()

        return step

    def training(self, X: np.ndarray, y: np.ndarray) -> Timings:
        """Of a step of SGD with momentum, on this batch."""
        X = X / 255 - 0.5
        with self._own_stream():
            for way, *own in self._trainable(X):
                yield way, self._seconds(self._training_step(*own, X, y))

    def whole_run(self, train: Dataset, test: Dataset, epochs: int) -> tuple[float, float]:
        """Of an airnet: the seconds of its epochs, and the test accuracy in percent."""
        torch.backends.cudnn.benchmark = True

        def build(images: torch.Tensor) -> torch.nn.Module:
            module = airnet(self._net, images.movedim(1, 3).cpu().numpy(), self._device)
            module.forward = torch.autocast(self._device, self._half)(module.forward)
            return module

        run = Training(self._net, train, test, self._device)
        return run.normalised(_WHOLE_RUN, epochs, 0, build)

    def _prediction(self, own: HandPeer, photo: np.ndarray) -> Job:
        own.layers = [[part.detach().to(self._half) for part in pair] for pair in own.layers]
        pixels = torch.tensor(photo, device=self._device)
        answer = torch.empty(len(photo), self._net.classes, device=self._device)

        @torch.no_grad()
        def compute() -> None:
            images = (pixels.to(self._half) / 255 - 0.5).movedim(3, 1)
            answer.copy_(own.forward(images).float().softmax(1))

        replay = self._replayed(compute)

        def predict() -> np.ndarray:
            pixels.copy_(torch.from_numpy(photo))
            replay()
            return answer.cpu().numpy()

        return predict

    def latency(self, photo: np.ndarray, clock: Callable[[Job], float]) -> Timings:
        """From bytes on the host to probabilities on the host."""
        with self._own_stream():
            for way, own in self._versions():
                yield way, clock(self._prediction(own, photo))
