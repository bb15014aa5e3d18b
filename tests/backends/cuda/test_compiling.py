"""A first run compiles its modules side by side."""

import re

import pytest

from tests.helpers import EMULATED, python

# It prints how many modules each round compiles. One that is launched uncompiled makes its own.
PROGRAM = """
import cupy, warnings, gpunewton as gn
from gpunewton.backends.cuda import gpu, tuner
from tests.helpers import LAYERS, bars

warnings.simplefilter("ignore", UserWarning)
rounds, is_in_round = [], False
build, compile_all = cupy.cuda.compiler._compile_using_nvrtc_no_warning, gpu.Gpu.compile

def counted(*arguments):
    if not is_in_round:
        rounds.append([])
    rounds[-1].append(1)
    return build(*arguments)

def together(*arguments):
    global is_in_round
    rounds.append([])
    is_in_round = True
    errors = compile_all(*arguments)
    is_in_round = False
    return errors

cupy.cuda.compiler._compile_using_nvrtc_no_warning, gpu.Gpu.compile = counted, together
tuner.Trial.seconds = lambda *_: 1.0
X, y = bars(24)
WIDE = [gn.Conv(8, 3), gn.Conv(64, 3), gn.MaxPool(2), gn.Conv(64, 3), gn.Activation("tanh")]
{job}
print(*(len(each) for each in rounds if each))
"""
JOBS = {
    "newton": "gn.Classifier(LAYERS, gn.Newton(1, 1.0, 2)).fit(X, y).predict(X)",
    "batch normalisation": """
block = [gn.Conv(8, 3, pool=2, relu=False), gn.BatchNorm(), gn.Activation("gelu")]
gn.Classifier([gn.Whiten(), *block], gn.KFAC(1)).fit(X, y).predict(X)
""",
    "fine-tuning": """
gn.Classifier(WIDE, gn.Newton(0), backend="numpy").fit(X, y).save("{folder}/start")
gn.Classifier(pretrained="{folder}/start", solver=gn.KFAC(1), trainable=3).fit(X, y)
""",
}


@pytest.mark.parametrize("job", JOBS)
def test_one_module_tries_the_gpu_and_all_the_others_compile_at_once(machine, tmp_path, job):
    code = PROGRAM.format(job=JOBS[job].format(folder=tmp_path))
    done = python(*EMULATED, "-c", code, GPUNEWTON_TUNE="on", GPUNEWTON_CACHE=str(tmp_path))
    assert re.fullmatch(r"1 \d\d\n", done.stdout)
