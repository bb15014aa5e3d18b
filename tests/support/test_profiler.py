import json
from itertools import pairwise

import pytest

import gpunewton as gn
from gpunewton.backends.fusing import fuse
from gpunewton.cli import main
from tests.helpers import CONFIG, NET, bars, problem


def test_rows_cover_every_phase_and_layer(backend):
    f, theta = problem(backend, "float32"), NET.init()
    with gn.profile() as recording:
        f.value(theta), f.value(theta), f.value_and_gradient(theta)
        f.gauss_newton(theta, jacobian="stored") @ theta
    f.value(theta)
    rows = recording.rows
    phases = ("value", "gradient", "jacobian", "product")
    assert {(r["phase"], r["layer"]) for r in rows} >= {
        (p, s.name) for p in phases for s in fuse(NET).nodes
    }
    assert {r["calls"] for r in rows if r["phase"] == "value"} == {2}
    assert {"explicit_product", "explicit_transpose"} <= {r["kernel"] for r in rows}
    assert sum(r["share"] for r in rows) == pytest.approx(1)
    product = next(r for r in rows if r["kernel"].endswith(("forward", "matmul_respond")))
    taps = 6 if backend == "cpu" else 9  # F(2, 3) down the columns
    assert product["gflops"] * 1e9 * product["seconds"] == pytest.approx(2 * 2 * 12 * 64 * taps * 4)
    assert product["of_peak_flops"] > 0 and product["of_peak_bandwidth"] > 0
    assert "GFLOP/s" in str(recording)


@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_rows_name_the_hadamard_kernels_of_a_pooled_jacobian(name):
    net = gn.Network(NET.input_shape, [gn.Conv(16, 3, pool=2), *[gn.Conv(8, 3)] * 2, gn.Dense(3)])
    f = gn.Objective(net, *bars(4), backend=name)
    with gn.profile() as recording:
        f.gauss_newton(net.init(), jacobian="stored") @ net.init()
    assert {"hadamard", "hadamard_transpose"} <= {r["kernel"] for r in recording.rows}


def test_gpu_phases_are_nvtx_ranges_and_events_are_made_only_when_profiling(machine):
    f = problem("cuda")
    f.gauss_newton(NET.init()) @ NET.init()
    assert machine.ranges == ["jacobian", None, "product", None] and machine.counts["events"] == 0
    waits = machine.counts["waits"]
    with gn.profile():
        f.value(NET.init())
    assert machine.counts["events"] > 0 and machine.counts["waits"] == waits + 1


def test_the_command_prints_rows_and_writes_a_trace(tmp_path, capsys):
    (tmp_path / "net").write_text(CONFIG)
    arguments = [
        "--net",
        tmp_path / "net",
        "--images",
        20,
        "--backend",
        "numpy",
        "--trace",
        tmp_path / "t",
    ]
    assert main(["profile", "--json", *map(str, arguments)]) == 0
    rows, events = (
        json.loads(capsys.readouterr().out),
        json.loads((tmp_path / "t").read_text())["traceEvents"],
    )
    assert len(events) == sum(row["calls"] for row in rows)
    assert {event["ph"] for event in events} == {"X"}
    assert all(a["ts"] + a["dur"] <= b["ts"] + 1e-3 for a, b in pairwise(events))
