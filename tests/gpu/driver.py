"""CUDA's runtime and driver calls, on the emulated machine. Arguments are C's: pointers are
ints."""

import ctypes
import itertools
import threading
import time
from ctypes import c_float, c_int, c_int64
from dataclasses import dataclass
from functools import cache

import numpy as np

from tests.gpu import compiler
from tests.gpu.capsules import write
from tests.gpu.machine import (
    FAULT,
    ILLEGAL_ADDRESS,
    INVALID_DEVICE,
    INVALID_VALUE,
    NO_DEVICE,
    NOT_READY,
    OUT_OF_MEMORY,
    Cost,
    Graph,
    Refused,
    Stream,
    require,
)

VERSION = 12090
STAGED_BYTES = 2**16  # CUDA promises no wait only for pageable uploads of up to this size
POLLS = 5000  # after which work is done, so that a loop that polls an event ends
_ERRORS = {
    INVALID_VALUE: ("cudaErrorInvalidValue", "invalid argument"),
    OUT_OF_MEMORY: ("cudaErrorMemoryAllocation", "out of memory"),
    NO_DEVICE: ("cudaErrorNoDevice", "no CUDA-capable device is detected"),
    INVALID_DEVICE: ("cudaErrorInvalidDevice", "invalid device ordinal"),
    NOT_READY: ("cudaErrorNotReady", "device not ready"),
    214: ("cudaErrorECCUncorrectable", "uncorrectable ECC error encountered"),
    ILLEGAL_ADDRESS: ("cudaErrorIllegalAddress", "an illegal memory access was encountered"),
    803: ("cudaErrorSystemDriverMismatch", "system has unsupported display driver"),
}
# By cudaDeviceAttr: threads and shared memory a block, warp, and the most shared memory that a
# block can ask for.
_ATTRIBUTES = {1: 1024, 8: 48 * 1024, 10: 32, 97: 163 * 1024}
_MULTIPROCESSORS, _MAJOR, _MINOR = 16, 75, 76
_PROPERTIES_BYTES = 1032


@cache
def _text(text):
    buffer = ctypes.create_string_buffer(text.encode())
    return ctypes.addressof(buffer), buffer


def _bytes(address, rows, width, pitch):
    span = (ctypes.c_char * ((rows - 1) * pitch + width)).from_address(address)
    return np.ndarray((rows, width), np.uint8, span, strides=(pitch, 1))


@dataclass
class Event:
    device: int
    point: tuple | None = None
    time: float | None = None
    polls: int = 0


class _Thread(threading.local):
    device = 0
    queried = None
    bound = False  # whether it has a context


class Driver:
    def __init__(self, machine):
        self.machine, self.thread = machine, _Thread()
        self._objects, self._handles = {}, itertools.count(1000)

    def new_handle(self, address, thing):
        handle = next(self._handles)
        self._objects[handle] = thing
        write(address, c_int64, handle)
        return handle

    def __getitem__(self, handle):
        return self._objects[handle]

    def _visible(self, device):
        if not self.machine.visible:
            raise Refused(NO_DEVICE)
        if not 0 <= device < len(self.machine.visible):
            raise Refused(INVALID_DEVICE)
        return self.machine.visible[device]

    def context(self):
        """The current device. Nearly every call opens a context there."""
        self.machine.contexts.add(device := self._visible(self.thread.device))
        self.thread.bound = True
        return device

    def stream(self, handle):
        return (
            self.machine.streams[handle]
            if handle > 2
            else self.machine.default_streams[self.context()]
        )

    def own_stream(self, name, handle):
        stream, device = self.stream(handle), self.context()
        require(stream.device == device, f"{name} is put on a stream of another device")
        if not stream.capture:
            self.machine.streams_used.add(handle)
        return stream

    def _wait(self, points):
        """A wait with nothing to wait for is not counted: it would cost no time."""
        points = [(s, n) for s, n in points if s.pending and s.pending[0].number <= n]
        self.machine.counts["waits"] += bool(points)
        for point in points:
            self.machine.finish(*point)

    def _wait_for(self, stream):
        require(not stream.capture, "the host waits for a stream that is being captured")
        self._wait(stream.last() + self.machine.implicit_waits(stream))

    # Errors and versions

    def cudaGetLastError(self):
        pass

    def cudaGetErrorName(self, status):
        return _text(_ERRORS.get(status, ["cudaErrorUnknown"])[0])[0]

    def cudaGetErrorString(self, status):
        if status == FAULT and self.machine.faults:
            return _text(self.machine.faults[-1])[0]
        return _text(_ERRORS.get(status, ["", "unknown error"])[1])[0]

    def cuGetErrorName(self, status, name):
        write(name, c_int64, self.cudaGetErrorName(status))

    def cuGetErrorString(self, status, text):
        write(text, c_int64, self.cudaGetErrorString(status))

    def cudaDriverGetVersion(self, version):
        write(version, c_int, VERSION)

    cudaRuntimeGetVersion = cudaDriverGetVersion
    cudaProfilerStart = cudaProfilerStop = cudaGetLastError

    # Devices

    def cudaGetDeviceCount(self, count):
        self._visible(0)
        write(count, c_int, len(self.machine.visible))

    def cudaGetDevice(self, device):
        self._visible(0)
        write(device, c_int, self.thread.device)

    cuCtxGetDevice = cudaGetDevice

    def cudaSetDevice(self, device):
        """From CUDA 12 on, this opens a context."""
        self._visible(device)
        self.thread.device = device
        self.context()

    def cuCtxGetCurrent(self, context):
        write(context, c_int64, self.thread.bound * (1 + self.thread.device))

    def cudaDeviceGetAttribute(self, value, attribute, device):
        self._visible(device)
        major, minor = divmod(self.machine.architecture, 10)
        card = {_MULTIPROCESSORS: self.machine.multiprocessors, _MAJOR: major, _MINOR: minor}
        write(value, c_int, (_ATTRIBUTES | card).get(attribute, 0))

    def cudaGetDeviceProperties(self, properties, device):
        """The name, the UUID and the size of memory."""
        fields = b"emulated".ljust(256, b"\0") + b"emulated-gpu-%03d" % self._visible(device)
        fields += bytes(16) + self.machine.capacity.to_bytes(8, "little")
        ctypes.memmove(properties, fields.ljust(_PROPERTIES_BYTES, b"\0"), _PROPERTIES_BYTES)

    def cudaDeviceGetPCIBusId(self, text, _length, device):
        ctypes.memmove(text, b"0000:%02x:00.0\0" % self._visible(device), 13)

    def cudaDeviceCanAccessPeer(self, can, _device, _peer):
        write(can, c_int, 0)

    def cudaDeviceSynchronize(self):
        own = (s for s in self.machine.all_streams() if s.device == self.context())
        self._wait([point for stream in own for point in stream.last()])

    # Memory

    def cudaMemGetInfo(self, free, total):
        write(free, c_int64, max(0, self.machine.capacity - self.machine.used[self.context()]))
        write(total, c_int64, self.machine.capacity)

    def cudaMalloc(self, pointer, size):
        write(pointer, c_int64, self.machine.allocate(size, self.context()))

    def cudaHostAlloc(self, pointer, size, _flags):
        self.context()
        write(pointer, c_int64, self.machine.allocate(size, None))

    def cudaFree(self, pointer):
        if pointer:
            self.machine.free(pointer)

    cudaFreeHost = cudaFree

    def cudaPointerGetAttributes(self, attributes, pointer):
        block = self.machine.block_at(pointer)
        on_device = block is not None and block.device is not None
        write(attributes, c_int, 2 if on_device else 1 if block else 0)
        write(attributes + 4, c_int, self.machine.visible.index(block.device) if on_device else -2)
        write(attributes + 8, c_int64, pointer if block else 0)
        write(attributes + 16, c_int64, 0 if on_device else pointer)

    def cudaMemsetAsync(self, pointer, value, size, handle):
        stream = self.stream(handle)
        target = self.machine.operand("a memset", stream.device, pointer, size)
        self.machine.counts["memsets"] += 1
        self.machine.observe("memset", Cost(size))
        self.machine.queue(
            stream, "a memset", lambda: ctypes.memset(pointer, value, size), (), [target]
        )

    def cudaMemset(self, pointer, value, size):
        self.cudaMemsetAsync(pointer, value, size, 0)

    def cudaMemcpy2DAsync(self, target, pitch, source, source_pitch, width, rows, _kind, handle):
        if not width * rows:
            return
        machine, stream = self.machine, self.stream(handle)
        into, values = _bytes(target, rows, width, pitch), _bytes(source, rows, width, source_pitch)
        (to, writes), (origin, reads) = (
            (block, [machine.operand("a copy", block.device, start, size)] if block else [])
            for start, step in ((target, pitch), (source, source_pitch))
            for block, size in [(machine.block_at(start), (rows - 1) * step + width)]
        )
        to_device, from_device = (
            bool(block) and block.device is not None for block in (to, origin)
        )
        kind = "copies" if to_device == from_device else "uploads" if to_device else "downloads"
        machine.counts[kind] += 1
        machine.observe(kind, Cost(2 * width * rows))
        machine.counts[f"bytes of {kind}"] += width * rows
        machine.counts["pinned uploads"] += kind == "uploads" and origin is not None
        require(not stream.capture or (to and origin), "a graph copies pageable memory")
        if origin is None:
            values = values.copy()  # the driver stages pageable memory at once
            if width * rows > STAGED_BYTES:
                self._wait_for(stream)
        machine.queue(stream, "a copy", lambda: np.copyto(into, values), reads, writes)
        if to is None and len(stream.pending) == 1 and self.thread.queried == []:
            self.thread.queried = None
            machine.finish(stream)  # it ends a wait by queries, which was counted
        elif to is None:
            self._wait_for(stream)

    def cudaMemcpyAsync(self, target, source, size, kind, handle):
        self.cudaMemcpy2DAsync(target, size, source, size, size, 1, kind, handle)

    def cudaMemcpy(self, target, source, size, kind):
        self.cudaMemcpyAsync(target, source, size, kind, 0)
        self._wait_for(self.stream(0))

    def cudaMemcpyPeerAsync(self, target, _device, source, _source_device, size, handle):
        self.cudaMemcpyAsync(target, source, size, None, handle)

    def cudaMemcpyPeer(self, target, _device, source, _source_device, size):
        self.machine.finish_all()
        self.cudaMemcpy(target, source, size, None)

    # Streams and events

    def cudaStreamCreateWithPriority(self, pointer, flags=0, _priority=0):
        stream = Stream(self.context(), blocking=not flags & 1)
        self.machine.streams[self.new_handle(pointer, stream)] = stream

    cudaStreamCreate = cudaStreamCreateWithFlags = cudaStreamCreateWithPriority

    def cudaStreamDestroy(self, handle):
        """Its work is still to be done."""
        if not self[handle].pending:
            del self.machine.streams[handle]

    def cudaStreamGetFlags(self, handle, flags):
        write(flags, c_int, not self.stream(handle).blocking)

    def cudaStreamIsCapturing(self, handle, status):
        write(status, c_int, handle > 2 and self.stream(handle).capture is not None)

    def cudaStreamQuery(self, handle):
        """The second query in a row is taken for a loop that waits."""
        stream, earlier = self.stream(handle), self.thread.queried
        self.thread.queried = stream.last()
        if stream.pending and earlier == stream.last():
            self._wait_for(stream)
            self.thread.queried = []
        return NOT_READY if stream.pending else 0

    def cudaStreamSynchronize(self, handle):
        self._wait_for(self.stream(handle))

    def cudaStreamWaitEvent(self, handle, event, _flags):
        point = self[event].point
        self.machine.queue(self.stream(handle), "a wait", after=[point] if point else [])

    def cudaEventCreateWithFlags(self, pointer, _flags=0):
        self.new_handle(pointer, Event(self.context()))

    cudaEventCreate = cudaEventCreateWithFlags

    def cudaEventDestroy(self, handle):
        del self._objects[handle]

    def cudaEventRecord(self, handle, stream_handle):
        event, stream = self[handle], self.stream(stream_handle)
        require(event.device == stream.device, "an event is recorded on another device's stream")
        self.machine.counts["events"] += 1
        event.time = None
        event.point = self.machine.queue(
            stream, "an event", lambda: setattr(event, "time", time.perf_counter())
        )

    def cudaEventQuery(self, handle):
        event = self[handle]
        event.polls += 1
        if event.point and event.polls > POLLS:
            self.machine.finish(*event.point)
        return NOT_READY if event.point and event.time is None else 0

    def cudaEventSynchronize(self, handle):
        self._wait([self[handle].point] if self[handle].point else [])

    def cudaEventElapsedTime(self, milliseconds, start, end):
        if self[start].time is None or self[end].time is None:
            raise Refused(NOT_READY)
        write(milliseconds, c_float, 1e3 * (self[end].time - self[start].time))

    # Graphs

    def cudaStreamBeginCapture(self, handle, _mode):
        require(handle > 2, "the default stream cannot be captured")
        self.stream(handle).capture = Graph(self.context())

    def cudaStreamEndCapture(self, handle, pointer):
        stream = self.stream(handle)
        self.new_handle(pointer, stream.capture)
        stream.capture = None

    def cudaGraphInstantiate(self, pointer, graph, *_):
        self.new_handle(pointer, self[graph])

    cudaGraphInstantiateWithFlags = cudaGraphInstantiate
    cudaGraphDestroy = cudaGraphExecDestroy = cudaEventDestroy

    def cudaGraphLaunch(self, handle, stream_handle):
        machine, graph, stream = (
            self.machine,
            self[handle],
            self.own_stream("a graph", stream_handle),
        )
        require(graph.device == stream.device, "a graph is launched on another device")
        machine.counts.update({"graphs": 1, "launches in graphs": graph.kernels.total()})
        machine.counts["launches"] += graph.kernels.total()
        machine.kernels += graph.kernels
        for name, run, reads, writes in graph.nodes:
            for start, _ in (*reads, *writes):
                machine.operand(f"{name} in a graph", stream.device, start)
            machine.queue(stream, name, run, reads, writes)

    # Kernels

    def cuModuleLoadData(self, pointer, image):
        require(self.thread.bound, "a module is loaded with no context")
        self.new_handle(pointer, (compiler.load(ctypes.string_at(image)), self.context()))

    def cuModuleUnload(self, handle):
        del self._objects[handle]

    def cuModuleGetFunction(self, pointer, module, name):
        kernels, device = self[module]
        self.new_handle(pointer, (kernels[ctypes.string_at(name).decode()], device))

    def cuFuncGetAttribute(self, value, attribute, function):
        """The most threads, and the static shared memory."""
        kernel = self[function][0]
        write(value, c_int, {0: kernel.max_threads, 1: kernel.shared_bytes}.get(attribute, 0))

    def cuFuncSetAttribute(self, _function, _attribute, _value):
        pass

    def cuLaunchKernel(self, function, *rest):
        *shape, shared_bytes, handle, arguments, _extra = rest
        machine, (kernel, device) = self.machine, self[function]
        stream = self.own_stream(kernel.name, handle)
        require(device == stream.device, f"{kernel.name} was loaded on another device")
        launch = kernel.prepare(shape[:3], shape[3:], shared_bytes, arguments)
        reads, writes = (
            [machine.operand(kernel.name, device, address) for address in addresses]
            for addresses in (launch.reads, launch.writes)
        )
        machine.counts["launches"] += not stream.capture
        (stream.capture or machine).kernels[kernel.name] += 1
        order = machine.kernels[kernel.name] % 3 if machine.order is None else machine.order
        machine.observe(kernel.name, launch)
        machine.queue(
            stream, kernel.name, lambda: machine.is_dry or launch.run(order), reads, writes
        )
