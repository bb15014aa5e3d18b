"""Run by test_mpi.py on two ranks, each with its part of one PyTorch data set."""

import random

import numpy as np
import pytest
import torch
from mpi4py import MPI
from torch.utils.data import DataLoader, DistributedSampler, Subset

import gpunewton as gn
from tests.helpers import LAYERS, NET, assert_close, bars
from tests.torch_sets import Made

COMM = MPI.COMM_WORLD
X, Y = bars(45)
OWN = [range(12), range(12, 45)][COMM.rank]
NORMALISED = [gn.Conv(4, 3, pool=2, relu=False), gn.BatchNorm(), gn.Activation("gelu")]


def drawn(index):
    """The image and its label both change."""
    row = 3 * (index // 3) + random.randrange(3)
    return torch.tensor(X[row][None] / 255) + torch.rand(()), Y[row]


def agreement():
    whole = Made(45, drawn)
    settings = {"backend": "numpy", "dtype": "float64"}
    loader = DataLoader(whole, 4, sampler=DistributedSampler(whole, 2, COMM.rank))
    shared = gn.Objective(NET, loader, comm=COMM, **settings)
    alone = gn.Objective(NET, whole, **settings)
    assert_close(shared.value(NET.init()), alone.value(NET.init()), 1e-13)
    for layers, solver in (LAYERS, gn.BatchNewton(2)), (NORMALISED, gn.KFAC(2, batch_size=32)):
        model = gn.Classifier(layers, solver, C=1.0, **settings)
        expected = model.fit(whole, validation=0.2).theta_
        found = model.set_params(comm=COMM).fit(Subset(whole, OWN), validation=0.2).theta_
        assert_close(found, expected, 1e-8)


def errors():
    """One rank's, in a later epoch too, reach the other."""
    spoilt = []
    given = Made(45, lambda k: (drawn(k)[0] * (np.nan if spoilt and k == 3 else 1), Y[k]))
    model = gn.Classifier(LAYERS, gn.KFAC(2), backend="numpy", comm=COMM)
    for callback in spoilt.append, None:
        with pytest.raises(ValueError, match="NaN in image 3"):
            model.fit(Subset(given, OWN), callback=callback)


if __name__ == "__main__":
    agreement()
    errors()
    print("finished")
