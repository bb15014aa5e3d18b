"""Device arrays for the stand-in for CuPy: NumPy underneath, and at least as strict as CuPy."""

import inspect
import operator
import re
import types
import weakref
from collections import Counter
from functools import cache

import cupy as real_cupy
import numpy as np


class Machine:
    """The emulated GPUs: their memory, and a count of all that the host asks of them."""

    def __init__(self):
        self.used = 0
        self.reset()

    def reset(self):
        self.capacity = 2**28
        self.claimed_free = None  # what memGetInfo says, if not the truth
        self.device_count, self.device, self.stream = 2, 0, None
        self.peak = self.used
        self.counts = Counter()  # of waits, launches, uploads and downloads, and of each kernel
        self.streams, self.ranges, self.pinned = set(), [], []
        self.order = None  # of threads; None takes each order in turn

    def allocate(self, values):
        if self.used + values.nbytes > self.capacity:
            self.counts["out of memory"] += 1
            raise real_cupy.cuda.memory.OutOfMemoryError(values.nbytes, self.used, self.capacity)
        self.used += values.nbytes
        self.peak = max(self.peak, self.used)
        weakref.finalize(values, self._free, values.nbytes)

    def _free(self, size):
        self.used -= size

    def launch(self):
        self.counts["launches"] += 1
        self.streams.add(self.stream)

    def upload(self, values):
        pinned = any(np.may_share_memory(values, block) for block in self.pinned)
        self.counts.update(
            {"uploads": 1, "uploaded bytes": values.nbytes, "pinned uploads": pinned}
        )


machine = Machine()


class Device:
    def __init__(self, device=None):
        self.id = machine.device if device is None else device
        self._outer = []

    def __enter__(self):
        assert 0 <= self.id < machine.device_count
        self._outer.append(machine.device)
        machine.device = self.id
        return self

    def __exit__(self, *error):
        machine.device = self._outer.pop()

    @property
    def pci_bus_id(self):
        return f"0000:{self.id:02x}:00.0"


@cache
def _keywords(function):
    """Those that the installed CuPy takes, from the signature or from Cython's docstring."""
    if isinstance(function, real_cupy.ufunc):
        return {"out", "dtype", "casting"}
    try:
        names = set(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        names = {"kwargs"}
    if "kwargs" in names:
        names = set(re.findall(r"\w+", (function.__doc__ or "").strip().split("\n")[0]))
    return names


def check_keywords(function, keywords):
    if keywords and (unknown := set(keywords) - _keywords(function)):
        raise TypeError(f"CuPy's {function} takes no {unknown}")


def new_array(values):
    """Fresh device memory, laid out as CuPy lays out results."""
    values = np.array(values, order="C")
    if values.dtype.char not in "?bhilqBHILQefdFD" or not values.dtype.isnative:
        raise TypeError(f"Unsupported dtype {values.dtype}")
    machine.allocate(values)
    return ndarray(values, machine.device)


def unwrap(value, seen):
    if isinstance(value, ndarray):
        seen.append(value)
        return value.emulated
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'> in a device operation")
    if isinstance(value, list | tuple):
        return type(value)(unwrap(item, seen) for item in value)
    return value


def on_current_device(arrays):
    if any(array.device.id != machine.device for array in arrays):
        raise ValueError("an array is on another device than the current one")


def compute(function, *arguments, **keywords):
    """A NumPy function as a device operation. A view of an argument is free."""
    seen = []
    arguments = unwrap(arguments, seen)
    keywords = {name: unwrap(value, seen) for name, value in keywords.items()}
    with np.errstate(all="ignore"):
        result = function(*arguments, **keywords)
    if isinstance(result, np.ndarray):
        for array in seen:
            owner = array.emulated if array.emulated.base is None else array.emulated.base
            if result is array.emulated or result.base is owner:
                return array if result is array.emulated else ndarray(result, array.device.id)
    on_current_device(seen)
    machine.launch()
    return None if result is None else new_array(result)


def _index(key):
    """With an Ellipsis, so that NumPy too gives a 0-d view where it would give a scalar."""
    key = key if isinstance(key, tuple) else (key,)
    for part in key:
        if isinstance(part, ndarray) and part.dtype == bool:
            machine.counts["waits"] += 1  # the result's size must reach the host
    return key if any(part is Ellipsis for part in key) else (*key, ...)


class ndarray:
    __array_ufunc__ = None
    __hash__ = None
    _METHODS = frozenset(
        [
            "all",
            "any",
            "argmax",
            "astype",
            "copy",
            "max",
            "min",
            "ravel",
            "reshape",
            "sum",
            "trace",
            "transpose",
        ]
    )

    def __init__(self, values, device):
        self.emulated, self.device = values, Device(device)

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __getattr__(self, name):
        real = getattr(real_cupy.ndarray, name)
        if name in ("shape", "dtype", "size", "ndim", "nbytes", "itemsize", "flags"):
            return getattr(self.emulated, name)
        if name not in self._METHODS:
            raise AttributeError(f"the stand-in for CuPy has no ndarray.{name}")

        def method(*arguments, **keywords):
            check_keywords(real, keywords)
            return compute(getattr(np.ndarray, name), self, *arguments, **keywords)

        return method

    @property
    def T(self):
        return self.transpose()

    @property
    def data(self):
        return types.SimpleNamespace(ptr=self.emulated.ctypes.data)

    def __len__(self):
        return len(self.emulated)

    def __getitem__(self, key):
        return compute(operator.getitem, self, _index(key))

    def __setitem__(self, key, value):
        compute(operator.setitem, self, _index(key), value)

    def get(self):
        machine.counts.update(["waits", "downloads"])
        return self.emulated.copy()

    def set(self, arr):
        if type(arr) is not np.ndarray or (arr.dtype, arr.shape) != (self.dtype, self.shape):
            raise TypeError("set takes a NumPy array of the same dtype and shape")
        if not self.flags.c_contiguous:
            raise RuntimeError("Cannot set to non-contiguous array")
        on_current_device([self])
        machine.upload(arr)
        # A copy from pageable memory may wait for the stream; one from pinned memory does not.
        machine.counts["waits"] += not any(np.may_share_memory(arr, p) for p in machine.pinned)
        self.emulated[...] = arr

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __bool__(self):
        return bool(self.get())

    def __neg__(self):
        return compute(operator.neg, self)


def _in_place(function):
    def method(self, other):
        compute(lambda a, b: (function(a, b), None)[1], self, other)
        return self

    return method


for _name in ("add", "sub", "mul", "truediv", "matmul", "pow"):
    _function = getattr(operator, _name)
    setattr(ndarray, f"__{_name}__", lambda a, b, f=_function: compute(f, a, b))
    setattr(ndarray, f"__r{_name}__", lambda a, b, f=_function: compute(f, b, a))
    setattr(ndarray, f"__i{_name}__", _in_place(getattr(operator, f"i{_name}")))
for _name in ("eq", "ne", "lt", "le", "gt", "ge"):
    _function = getattr(operator, _name)
    setattr(ndarray, f"__{_name}__", lambda a, b, f=_function: compute(f, a, b))
