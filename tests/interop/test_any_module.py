"""Modules as people write them, imported and given their weights back."""

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.backends.fusing import fuse
from gpunewton.support.arrays import to_host
from tests.helpers import assert_close, optional, with_torchvision

torch = optional("torch")
nn, F = torch.nn, torch.nn.functional
prune = optional("torch.nn.utils.prune")


class Written(nn.Module):
    """Its `forward` is a function of itself and the images."""

    def __init__(self, forward, **parts):
        super().__init__()
        self.function = forward
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.function(self, x)


def headed(forward, channels, **parts):
    block = Written(forward, **parts)
    return nn.Sequential(
        conv(3, 4), block, nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(4 * channels, 3)
    )


def conv(inputs=4, outputs=4, **settings):
    return nn.Conv2d(inputs, outputs, 3, **{"padding": 1} | settings)


def mnist(m, x):
    x = F.max_pool2d(F.relu(m.b(F.relu(m.a(x)))), 2)
    x = F.relu(m.c(torch.flatten(F.dropout(x, 0.25, m.training), 1)))
    return F.log_softmax(m.d(x), dim=1)


def clone_then_overwrite(m, x):
    kept = x.clone()
    x = m.a(x.relu_())
    x += kept
    return x


def dense_block(m, x):
    features = [x]
    for layer in m.layers:
        features.append(layer(torch.cat(features, 1)))
    return torch.cat(features, 1)


def shared_stem(m, x):
    stem = m.a(x).relu()
    return torch.cat(
        [x, m.b(stem), m.c(stem), F.avg_pool2d(x, 3, 1, 1, count_include_pad=False)], 1
    )


def excite(m, x):
    share = torch.sigmoid(m.b(m.a(x.mean((2, 3))).relu()))
    return x * share.view(x.size(0), -1, 1, 1).expand_as(x)


def convnext(m, x):
    inner = m.c(F.gelu(m.b(m.norm(m.a(x).permute(0, 2, 3, 1))))) * m.gamma
    return x + inner.permute(0, 3, 1, 2)


def response_norm(m, x):
    """Channels last, as ConvNeXt-V2's authors have it."""
    x = F.gelu(m.a(x)).permute(0, 2, 3, 1)
    lengths = m.length(x)
    shares = lengths / (lengths.mean(dim=-1, keepdim=True) + 1e-6)
    return (m.gamma * (x * shares) + m.beta + x).permute(0, 3, 1, 2)


def with_response_norm(length, silent=()):
    """The `silent` channels are all zeros, where the norm has no derivative."""
    gamma, beta = (nn.Parameter(torch.randn(1, 1, 1, 4)) for _ in range(2))
    filters = conv()
    filters.weight.data[list(silent)] = filters.bias.data[list(silent)] = 0
    return headed(response_norm, 4, a=filters, gamma=gamma, beta=beta, length=length)


def channel_attention(m, x):
    means = F.adaptive_avg_pool2d(x, 1).squeeze(-1).transpose(-1, -2)
    return x * m.a(means).transpose(-1, -2).unsqueeze(-1).sigmoid().expand_as(x)


def slopes(count):
    module = nn.PReLU(count)
    module.weight.data.normal_()
    return module


def tempered(divisor):
    def forward(m, x):
        logits = m.a(x.flatten(1))
        return logits / divisor(m.t, logits)

    return Written(forward, a=nn.Linear(192, 3), t=nn.Parameter(torch.tensor([1.5])))


def hooked():
    module = headed(lambda m, x: m.a(x), 4, a=conv())
    module[0].register_forward_hook(lambda module, inputs, output: output.tanh())
    return module


def partly_frozen():
    module = headed(lambda m, x: m.n(m.a(x)), 4, a=conv(), n=nn.BatchNorm2d(4))
    for parameter in module[0].weight, module[1].n.weight, module[4].bias:
        parameter.requires_grad_(False)
    return module


def tied():
    module = headed(lambda m, x: m.b(m.a(x).relu()), 4, a=conv(), b=conv())
    module[1].b.weight = module[1].a.weight
    return module


def views(m, x):
    hidden = m.alpha * m.a(x).tanh()
    return F.linear(hidden @ m.a.weight, m.a.weight[1:].contiguous(), m.a.bias[:3])


def with_constants():
    computed = nn.utils.parametrizations.weight_norm(conv()).requires_grad_(False)
    module = headed(lambda m, x: m.a((x - 0.13) / m.spread + m.shift), 4, a=computed)
    module[1].register_buffer("spread", torch.rand(4, 1, 1) + 0.5)
    module[1].register_buffer("shift", torch.randn(4, 1, 1), persistent=False)
    return module


def with_gains():
    def forward(m, x):
        return F.conv2d(m.a(x), m.gain * m.b.weight, m.b.bias) + F.conv2d(x, m.b.weight / 3)

    gain = nn.Parameter(torch.randn(4, 1, 1, 1))
    return headed(forward, 4, a=prune.ln_structured(conv(), "weight", 1, 2, 0), b=conv(), gain=gain)


def behind_no_grad(m, x):
    with torch.no_grad():
        features = m.a(x).relu()
    return m.b(features.flatten(1))


SQUARE = (8, 8, 3)
MODULES = {
    "differences": lambda: (
        headed(lambda m, x: 1 - (m.a(x) - m.b(x).tanh()), 4, a=conv(), b=conv()),
        SQUARE,
    ),
    "mnist": lambda: (
        Written(
            mnist,
            a=nn.Conv2d(1, 4, 3),
            b=nn.Conv2d(4, 6, 3),
            c=nn.Linear(96, 8),
            d=nn.Linear(8, 10),
        ),
        (12, 12, 1),
    ),
    "lenet": lambda: (
        nn.Sequential(
            nn.Conv2d(1, 3, 5),
            nn.Tanh(),
            nn.AvgPool2d(2),
            nn.Conv2d(3, 5, 5),
            nn.Tanh(),
            nn.Flatten(),
            nn.Linear(20, 6),
            nn.Tanh(),
            nn.Linear(6, 3),
            nn.Softmax(1),
        ),
        (16, 16, 1),
    ),
    "signal": lambda: (
        nn.Sequential(
            nn.Conv1d(2, 4, 5, 2, 2),
            nn.BatchNorm1d(4),
            nn.ELU(),
            nn.MaxPool1d(3, ceil_mode=True),
            nn.Conv1d(4, 4, 2, padding="same", dilation=3),
            nn.GroupNorm(2, 4),
            nn.AvgPool1d(2),
            nn.AdaptiveMaxPool1d(1),
            nn.Flatten(),
            nn.Linear(4, 3),
        ),
        (1, 25, 2),
    ),
    "norms anywhere": lambda: (
        nn.Sequential(
            nn.BatchNorm2d(3),
            conv(3, 4),
            nn.MaxPool2d(2),
            nn.BatchNorm2d(4),
            nn.LeakyReLU(0.2),
            nn.BatchNorm2d(4),
            nn.Flatten(),
            nn.BatchNorm1d(64),
            nn.Linear(64, 5),
            nn.BatchNorm1d(5),
            nn.ReLU(),
            nn.LayerNorm(5),
            nn.Linear(5, 3),
        ),
        SQUARE,
    ),
    "rectangles": lambda: (
        nn.Sequential(
            nn.ZeroPad2d((0, 1, 2, 0)),
            nn.Conv2d(3, 6, (3, 2), (1, 2), groups=3),
            nn.ReLU6(),
            nn.AvgPool2d((2, 3), ceil_mode=True),
            nn.Conv2d(6, 3, (4, 2)),
        ),
        SQUARE,
    ),
    "rows": lambda: (nn.Sequential(nn.Linear(192, 4), nn.Linear(4, 3)), SQUARE),
    "in place": lambda: (headed(clone_then_overwrite, 4, a=conv()), SQUARE),
    "dense block": lambda: (
        headed(dense_block, 10, layers=nn.ModuleList(conv(4 + 2 * k, 2) for k in range(3))),
        SQUARE,
    ),
    "shared stem": lambda: (headed(shared_stem, 16, a=conv(), b=conv(), c=conv()), SQUARE),
    "excitation": lambda: (headed(excite, 4, a=nn.Linear(4, 2), b=nn.Linear(2, 4)), SQUARE),
    "convnext": lambda: (
        headed(
            convnext,
            4,
            a=conv(groups=4),
            norm=nn.LayerNorm(4, 1e-6),
            b=nn.Linear(4, 8),
            c=nn.Linear(8, 4),
            gamma=nn.Parameter(torch.full((4,), 1e-6)),
        ),
        SQUARE,
    ),
    "written out": lambda: (
        headed(lambda m, x: m.a(x * F.relu6(x + 3) / 6).clamp(min=0), 4, a=conv()),
        SQUARE,
    ),
    "smooth": lambda: (
        headed(
            lambda m, x: m.b(F.mish(m.a(3 * x))) + F.softplus(m.c(x)),
            4,
            a=nn.Softplus(2, 1.5),
            b=conv(),
            c=nn.Sequential(conv(), nn.Mish()),
        ),
        SQUARE,
    ),
    "siren": lambda: (
        Written(
            lambda m, x: m.c(torch.sin(30 * m.b(torch.sin(30 * m.a(x))))),
            a=nn.Linear(2, 4),
            b=nn.Linear(4, 4),
            c=nn.Linear(4, 3),
        ),
        (2,),
    ),
    "prelu": lambda: (
        headed(
            lambda m, x: F.prelu(m.one(m.a(m.each(m.one(x)))), m.each.weight),
            4,
            a=conv(),
            one=slopes(1),
            each=slopes(4),
        ),
        SQUARE,
    ),
    "prelu of rows": lambda: (
        nn.Sequential(conv(3, 2), nn.Flatten(), slopes(128), nn.Linear(128, 3), slopes(3)),
        SQUARE,
    ),
    "response norm": lambda: (
        with_response_norm(lambda x: torch.norm(x, p=2, dim=(1, 2), keepdim=True), silent=[1]),
        SQUARE,
    ),
    "vector norm": lambda: (
        with_response_norm(lambda x: torch.linalg.vector_norm(x, 2, (1, 2), keepdim=True)),
        SQUARE,
    ),
    "unit pixels": lambda: (
        headed(lambda m, x: x / torch.linalg.norm(x, dim=1, keepdim=True).expand_as(x), 4),
        SQUARE,
    ),
    "eca": lambda: (headed(channel_attention, 4, a=nn.Conv1d(1, 1, 3, 1, 1, bias=False)), SQUARE),
    "rows as an image": lambda: (
        Written(
            lambda m, x: m.b(m.a(x).view(-1, 4, 2, 3)).flatten(1),
            a=nn.Linear(6, 24),
            b=nn.Conv2d(4, 3, 2),
        ),
        (6,),
    ),
    "rows as a signal": lambda: (
        Written(
            lambda m, x: m.b(m.a(x.unsqueeze(1)).flatten(1)),
            b=nn.Linear(8, 3),
            a=nn.Conv1d(1, 2, 3),
        ),
        (6,),
    ),
    "temperature": lambda: (tempered(lambda t, _: t), SQUARE),
    "expanded temperature": lambda: (
        tempered(lambda t, x: t.unsqueeze(1).expand(*x.shape)),
        SQUARE,
    ),
    "hook": lambda: (hooked(), SQUARE),
    "no bias": lambda: (
        nn.Sequential(
            conv(3, bias=False),
            nn.BatchNorm2d(4, affine=False),
            nn.ReLU(),
            nn.GroupNorm(2, 4, affine=False),
            nn.Flatten(),
            nn.Linear(256, 3, bias=False),
        ),
        SQUARE,
    ),
    "frozen": lambda: (partly_frozen(), SQUARE),
    "called twice": lambda: (headed(lambda m, x: m.a(m.a(x).relu()), 4, a=conv()), SQUARE),
    "tied": lambda: (tied(), SQUARE),
    "views": lambda: (
        Written(views, a=nn.Linear(6, 4), alpha=nn.Parameter(torch.tensor(0.7)), spare=conv()),
        (6,),
    ),
    "constants": lambda: (with_constants(), SQUARE),
    "features": lambda: (
        Written(
            lambda m, x: m.a(((x.flatten(1) - m.centre) * m.gain / 2).relu()),
            centre=nn.Parameter(torch.randn(192)),
            gain=torch.randn(192),
            a=nn.Linear(192, 3),
        ),
        SQUARE,
    ),
    "gains": lambda: (with_gains(), SQUARE),
    "no_grad": lambda: (Written(behind_no_grad, a=conv(3), b=nn.Linear(256, 3)), SQUARE),
    "sigmoid": lambda: (
        Written(lambda m, x: m.a(x.flatten(1)).sigmoid().squeeze(1), a=nn.Linear(192, 1)),
        SQUARE,
    ),
    "backbone": lambda: (nn.Sequential(conv(3, stride=3), nn.ReLU(), nn.Flatten()), SQUARE),
    "pooled": lambda: (nn.Sequential(conv(3), nn.AdaptiveAvgPool2d(1)), SQUARE),
    "factor": lambda: (Written(lambda m, x: m.a(x.flatten(1)) / 8, a=nn.Linear(192, 3)), SQUARE),
}


def varied(module):
    """In float64, with no weight or statistic at its neutral value."""
    module = module.double()
    for part in module.modules():
        is_norm = isinstance(part, nn.BatchNorm1d | nn.BatchNorm2d | nn.LayerNorm | nn.GroupNorm)
        if is_norm and part.weight is not None:
            part.weight.data.normal_(0.8, 0.6)
            part.bias.data.normal_(0, 0.3)
        if isinstance(part, nn.BatchNorm1d | nn.BatchNorm2d):
            part.running_mean.normal_(0, 0.3)
            part.running_var.uniform_(0.5, 2)
    return module


def images_for(module, X):
    images = torch.tensor(X).permute(0, 3, 1, 2).contiguous()
    first = next(part for part in module.modules() if hasattr(part, "weight"))
    if isinstance(first, nn.Conv1d | nn.Linear):
        return images.flatten(2 if isinstance(first, nn.Conv1d) else 1)
    return images


def outputs_of(module, X):
    return module.eval()(images_for(module, X)).reshape(len(X), -1).detach().numpy()


def ending_of(module, net, theta, X):
    """What the module does to the network's outputs."""
    ours, theirs = torch.tensor(net.plain_outputs(theta, X)), outputs_of(module, X)
    endings = torch.clone, torch.sigmoid, nn.Softmax(1), nn.LogSoftmax(1)
    ending = min(endings, key=lambda each: abs(each(ours).numpy() - theirs).max())
    assert_close(ending(ours).numpy(), theirs, 1e-9)
    return ending


def by_autograd(module, net, scalar):
    """The gradient, laid out as θ."""
    trained = {name: each for name, each in module.named_parameters() if each.requires_grad}
    parts = torch.autograd.grad(scalar, [*trained.values()], retain_graph=True, allow_unused=True)
    pairs = zip(trained, parts, strict=True)
    return net.theta_of({name: part.numpy() for name, part in pairs if part is not None})


def hessian_product(module, net, outputs, v):
    """Of the squared loss with targets of zero."""
    trained = {name: each for name, each in module.named_parameters() if each.requires_grad}
    loss, along = outputs.square().sum() / len(outputs), net.parameters(v)
    parts = torch.autograd.grad(loss, [*trained.values()], create_graph=True, allow_unused=True)
    pairs = ((name, part) for name, part in zip(trained, parts, strict=True) if part is not None)
    return by_autograd(module, net, sum((part * torch.tensor(along[n])).sum() for n, part in pairs))


def check_against_autograd(module, net, theta, X, backend):
    """Each row of the module's Jacobian is ours, carried through its ending."""
    ending = ending_of(module, net, theta, X)
    f = gn.Objective(net, X, np.zeros((len(X), net.classes)), "squared", np.inf, backend, "float64")
    outputs = torch.tensor(to_host(f.outputs(theta)), requires_grad=True)
    theirs = module(images_for(module, X))
    cotangent = torch.randn_like(outputs)
    (pulled,) = torch.autograd.grad(ending(outputs), outputs, cotangent)
    G = f.gauss_newton(theta)
    expected = by_autograd(module, net, theirs.ravel() @ cotangent.ravel())
    assert_close(G.vjp(pulled.numpy()), expected, 1e-9)
    if ending is not torch.clone:
        return
    J = np.stack([by_autograd(module, net, output) for output in theirs.ravel()])
    factor, v = 2 / len(X), np.random.default_rng(1).standard_normal(net.size)
    gradient = factor * theirs.detach().numpy().ravel() @ J
    assert_close(f.value_and_gradient(theta)[1], gradient, 1e-9)
    assert_close(G @ v, factor * (J @ v) @ J, 1e-9)
    assert_close(G.eigenpairs(1)[0], factor * np.linalg.eigvalsh(J @ J.T)[-1:], 1e-6)
    assert_close(G.diagonal(), factor * (J * J).sum(axis=0), 1e-9)
    if any(node.name.startswith("hardsigmoid") for node in net.nodes):
        return  # PyTorch has no second derivative of it
    found, expected = to_host(f.hessian(theta) @ v), hessian_product(module, net, theirs, v)
    known = ~np.isnan(expected)  # which autograd's is not, before a norm of zeros
    assert np.isfinite(found).all()
    assert_close(found[known], expected[known], 1e-9)


def state_of(module):
    return {name: tensor.clone() for name, tensor in module.state_dict().items()}


def check_state(module, expected):
    assert list(module.state_dict()) == list(expected)
    torch.testing.assert_close(dict(module.state_dict()), expected, rtol=0, atol=0)


def check_both_ways(module, shape, backend="numpy"):
    module, rng = varied(module).train(), np.random.default_rng(0)
    before = state_of(module)
    net, theta = gn.from_torch(module, shape)
    assert all(part.training for part in module.modules())
    check_state(module, before)
    assert list(net.parameters(theta)) == list(before)
    for name, values in net.parameters(theta).items():
        assert np.array_equal(values, before[name].numpy()), name
    X = rng.standard_normal((2, *net.input_shape))
    check_against_autograd(module, net, theta, X, backend)
    fresh = gn.to_torch(net, theta)(torch.tensor(X).permute(0, 3, 1, 2))
    assert_close(fresh.detach().numpy(), net.plain_outputs(theta, X), 1e-9)

    first = net.parameters_before(0)
    theta[first:] += 0.01 * rng.standard_normal(net.size - first)
    assert gn.to_torch(net, theta, into=module) is module
    after = net.parameters(theta)
    check_state(module, {name: torch.tensor(after[name]).to(before[name]) for name in before})
    ending_of(module, net, theta, X)
    return net


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("name", MODULES)
def test_a_module_goes_both_ways(name):
    check_both_ways(*MODULES[name]())


@pytest.mark.sweep
@pytest.mark.parametrize(
    "name",
    [
        "mobilenet_v3_small",
        pytest.param("densenet121", marks=pytest.mark.thorough),
        pytest.param("efficientnet_b0", marks=pytest.mark.thorough),
        pytest.param("convnext_tiny", marks=pytest.mark.thorough),
    ],
)
def test_torchvisions_networks_go_both_ways(name):
    module = with_torchvision("torchvision").models.get_model(name, num_classes=3)
    check_both_ways(module, (32, 32, 3))


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        ("GlobalResponseNormMlp", {"in_features": 4, "hidden_features": 6, "use_conv": True}),
        ("GlobalResponseNorm", {"dim": 4}),
        ("EcaModule", {"channels": 4}),
        ("EcaModule", {"channels": 4, "use_mlp": True}),
    ],
)
@pytest.mark.parametrize("side", [8, 2])
def test_timms_blocks_go_both_ways(timm, kind, arguments, side):
    def forward(m, x):
        x = F.avg_pool2d(x, 2)  # which leaves one pixel of the smaller images
        return m.a(x.movedim(1, 3)).movedim(3, 1) if kind == "GlobalResponseNorm" else m.a(x)

    block = Written(forward, a=(vars(timm.layers) | vars(timm.layers.grn))[kind](**arguments))
    for parameter in block.parameters():
        parameter.data.normal_()
    module = nn.Sequential(conv(3), block, nn.Flatten(), nn.Linear(side * side, 3))
    check_both_ways(module, (side, side, 3))


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("convnextv2_tiny", {"depths": (1, 2, 1, 1), "dims": (4, 8, 12, 16)}),
        ("ecaresnet26t", {"layers": (1, 1, 1, 1), "channels": (8, 8, 8, 8)}),
    ],
)
def test_timms_networks_go_both_ways(timm, name, arguments):
    module = timm.create_model(name, num_classes=3, **arguments)
    for key, parameter in module.named_parameters():
        if ".grn." in key:
            parameter.data.normal_()
    check_both_ways(module, (32, 32, 3))


@pytest.mark.parametrize(
    "name",
    [
        "no bias",
        "frozen",
        "tied",
        "constants",
        "features",
        "gains",
        "prelu",
        "response norm",
        "eca",
    ],
)
@pytest.mark.sweep_with("cuda")
def test_the_kernels_agree_with_autograd(name, fast_backend):
    check_both_ways(*MODULES[name](), fast_backend)


def test_a_norm_a_relu_and_a_pool_count_and_run_as_part_of_their_layer():
    features = conv(3), nn.BatchNorm2d(4), nn.ReLU(), nn.MaxPool2d(2), conv(), nn.MaxPool2d(2)
    hidden = nn.ReLU(), nn.Flatten(), nn.Linear(16, 5), nn.BatchNorm1d(5), nn.ReLU()
    net, _ = gn.from_torch(nn.Sequential(*features, *hidden, nn.Linear(5, 3)), SQUARE)
    assert len(net.layers) == len(fuse(net).nodes) == 4


def test_dropout_that_stays_on_is_left_out_too():
    module = headed(lambda m, x: F.dropout(x, 0.5), 4)
    assert len(gn.from_torch(module, SQUARE)[0].layers) == 3


def test_what_only_went_through_float32_is_not_written():
    module = varied(partly_frozen())
    module[0].weight.data /= 3
    module[1].a.weight.data /= 3
    expected = state_of(module)
    net, theta = gn.from_torch(module, SQUARE)
    theta = theta.astype(np.float32)
    net.head(theta).weight[:] = 0.5
    gn.to_torch(net, theta, into=module)
    check_state(module, expected | {"4.weight": torch.full_like(expected["4.weight"], 0.5)})


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_a_module_of_16_bits_stays_so(dtype):
    module = partly_frozen().to(dtype)
    expected = state_of(module)
    net, theta = gn.from_torch(module, SQUARE)
    assert np.array_equal(net.parameters(theta)["0.weight"], expected["0.weight"].double())
    net.head(theta).weight[:] = 0.5
    gn.to_torch(net, theta, into=module)
    check_state(module, expected | {"4.weight": torch.full_like(expected["4.weight"], 0.5)})


def test_weights_that_cannot_go_back_change_nothing():
    def imported(module):
        net, theta = gn.from_torch(module, SQUARE)
        theta[net.parameters_before(0) :] += net.init()[net.parameters_before(0) :]
        return net, theta

    def untied():
        return headed(lambda m, x: m.b(m.a(x).relu()), 4, a=conv(), b=conv())

    net, theta = imported(untied())
    cases = (
        (net, theta, tied(), "the sharing"),
        (net, theta, hooked(), "not the one"),
        (net, theta * 1e6, untied().half(), "would not be finite in torch.float16"),
        (*imported(partly_frozen()), partly_frozen(), "the frozen weights"),
    )
    for net, theta, module, message in cases:
        before = state_of(module)
        with pytest.raises(ValueError, match=message):
            gn.to_torch(net, theta, into=module)
        check_state(module, before)


def test_layers_of_our_own_go_into_a_module_of_their_form():
    layers = [gn.Conv(4, 3, pool=2), gn.Scale(), gn.Flatten(), gn.Scale(), gn.Dense(3)]
    net, X = gn.Network(SQUARE, layers), np.random.default_rng(0).standard_normal((2, *SQUARE))
    theta = net.init(1) + 0.1
    module = gn.to_torch(net, theta, into=gn.to_torch(net, net.init(0)))
    assert_close(outputs_of(module, X), net.plain_outputs(theta, X), 1e-12)


def test_folded_weights_go_into_a_module_whose_norms_are_fused():
    from torch.fx.experimental.optimization import fuse as fuse_norms

    module = nn.Sequential(conv(3, bias=False), nn.BatchNorm2d(4), nn.Flatten(), nn.Linear(256, 3))
    net = gn.Network(SQUARE, [gn.Conv(4, 3, relu=False), gn.Dense(3)])
    theta, X = net.init() + 0.1, np.random.default_rng(0).standard_normal((2, *SQUARE))
    fused = gn.to_torch(net, theta, into=fuse_norms(varied(module).eval()))
    assert_close(outputs_of(fused, X), net.plain_outputs(theta, X), 1e-12)


@pytest.mark.parametrize("batch", [1, 3, "any"])
@pytest.mark.parametrize("mode", ["eval", "train"])
def test_an_exported_program_imports_as_its_module_does(batch, mode, tmp_path):
    module = varied(nn.Sequential(partly_frozen(), nn.Dropout(), nn.Linear(3, 2)))
    images = torch.randn(5 if batch == "any" else batch, 3, 8, 8, dtype=torch.float64)
    sizes = ({0: torch.export.Dim("images")},) if batch == "any" else None
    program = torch.export.export(getattr(module, mode)(), (images,), dynamic_shapes=sizes)
    torch.export.save(program, tmp_path / "program.pt2")
    expected, theta = gn.from_torch(module, SQUARE)
    assert len(expected.batch_norms()) == (mode == "train")
    for given in program.module(), torch.export.load(tmp_path / "program.pt2"):
        net, found = gn.from_torch(given, SQUARE)
        assert net.nodes == expected.nodes
        assert list(net.parameters(found)) == list(module.state_dict())
        assert np.array_equal(found, theta)
    net.head(found).bias[:] = 5
    assert gn.to_torch(net, found, into=given).state_dict["2.bias"].tolist() == [5, 5]


def test_a_program_in_core_operations_imports_as_its_module_does():
    module = varied(nn.Sequential(partly_frozen(), nn.LayerNorm(3), nn.Linear(3, 2))).eval()
    program = torch.export.export(module, (torch.randn(2, 3, 8, 8, dtype=torch.float64),))
    expected, theta = gn.from_torch(module, SQUARE)
    net, found = gn.from_torch(program.run_decompositions(), SQUARE)
    assert net.nodes == expected.nodes
    assert np.array_equal(found, theta)


def test_real_targets_are_for_the_final_sigmoids_outputs(backend):
    module = nn.Sequential(nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, 2), nn.Sigmoid()).double()
    net, theta = gn.from_torch(module, (5,))
    X, y = np.random.default_rng(0).random((2, 6, 5))
    f = gn.Objective(net, X, y[:, :2], backend=backend, dtype="float64")
    loss = (module(torch.tensor(X)) - torch.tensor(y[:, :2])).square().sum(1).mean()
    value, gradient = f.value_and_gradient(theta)
    assert_close(value, loss.item(), 1e-12)
    expected = torch.autograd.grad(loss, module[0].weight)[0]
    assert_close(net.parameters(gradient)["0.weight"], expected.numpy(), 1e-9)
    stored, free = (f.gauss_newton(theta, jacobian=kind) @ theta for kind in ("stored", "free"))
    assert_close(stored, free, 1e-12)
    module[-1] = nn.Softmax(1)
    with pytest.raises(ValueError, match="ends in a softmax"):
        gn.Objective(gn.from_torch(module, (5,))[0], X, y[:, :2])


def test_a_new_module_takes_rows_as_the_imported_one_did():
    module = nn.Sequential(nn.BatchNorm1d(5), nn.Linear(5, 2)).double().eval()
    rows = torch.randn(3, 5, dtype=torch.float64)
    fresh = gn.to_torch(*gn.from_torch(module, (5,)))
    assert_close(fresh(rows).detach().numpy(), module(rows).detach().numpy(), 1e-12)


def test_an_unused_entry_need_not_be_finite():
    module = hooked()
    module.register_buffer("best_loss", torch.tensor(np.inf))
    net, theta = gn.from_torch(module, SQUARE)
    assert np.isfinite(theta).all()
    assert gn.to_torch(net, 2 * theta, into=module).best_loss == np.inf
    module[0].bias.data[0] = np.nan
    with pytest.raises(ValueError, match=r"not finite, in 0\.bias"):
        gn.from_torch(module, SQUARE)


def test_two_parameters_in_one_memory_are_refused():
    module = nn.Sequential(nn.Linear(4, 2), nn.Linear(2, 4))
    module[1].weight = nn.Parameter(module[0].weight.T)
    with pytest.raises(ValueError, match=r"0\.weight and 1\.weight are two tensors in one memory"):
        gn.from_torch(module, (4,))


@pytest.mark.filterwarnings("ignore:.*weight_norm.*deprecated")
@pytest.mark.parametrize(
    ("forward", "part", "name"),
    [
        (lambda m, x: m.a(x), lambda: nn.utils.parametrizations.weight_norm(conv()), "original"),
        (lambda m, x: m.a(x), lambda: nn.utils.weight_norm(conv()), "weight_"),
        (lambda m, x: m.a(x), lambda: nn.utils.parametrizations.spectral_norm(conv()), "original"),
        (lambda m, x: m.a(x), lambda: prune.l1_unstructured(conv(), "weight", 0.5), "weight_orig"),
        (lambda m, x: x * m.a.exp(), lambda: nn.Parameter(torch.zeros(())), "a"),
        (lambda m, x: x / m.a.exp(), lambda: nn.Parameter(torch.ones(())), "a"),
        (lambda m, x: m.a(x) * m.a.bias.detach()[:, None, None], conv, "bias"),
        (lambda m, x: F.conv2d(x, m.a.weight * m.a.bias[:, None, None]), conv, "weight"),
    ],
)
def test_a_weight_that_is_computed_from_what_trains_is_refused(forward, part, name):
    module = headed(forward, 4, a=part())
    with pytest.raises(ValueError, match=rf"computed from 1\.\S*{name}.*requires_grad_\(False\)"):
        gn.from_torch(module, SQUARE)
    module[1].requires_grad_(False)
    check_both_ways(module, SQUARE)


@pytest.mark.parametrize(
    ("forward", "parts", "message"),
    [
        (lambda m, x: m.a(x), {"a": nn.SELU()}, "elu.* in layer 1.a, SELU"),
        (lambda m, x: m.a(x), {"a": nn.Upsample(scale_factor=2)}, "upsample.* in layer 1.a"),
        (lambda m, x: m.a(x), {"a": conv(padding_mode="reflect")}, "pad.* in layer 1.a, Conv2d"),
        (
            lambda m, x: m.a(x),
            {"a": nn.MaxPool2d(2, dilation=2)},
            "1.a, MaxPool2d: it has dilation",
        ),
        (lambda m, x: m.a(x), {"a": nn.BatchNorm2d(4, track_running_stats=False)}, "1.a.*running"),
        (lambda m, x: m.a(x), {"a": nn.LayerNorm(8)}, "layer_norm in layer 1.a"),
        (lambda m, x: m.a(x), {"a": nn.Linear(8, 8)}, "linear in layer 1.a"),
        (lambda m, x: m.a(x) * m.b(x), {"a": conv(), "b": conv()}, "mul in layer 1, Written"),
        (lambda m, x: m.a(x) / x, {"a": conv()}, "div in layer 1, Written: its divisor must be"),
        (lambda m, x: x @ m.a(x), {"a": conv()}, "matmul in layer 1, Written: only its first"),
        (lambda m, x: x / x.norm(1, (2, 3), True), {}, "norm.* in layer 1, Written: .*of squares"),
        (lambda m, x: x / torch.linalg.norm(x, 2, (2, 3), True), {}, "Written: .*of squares"),
        (lambda m, x: x / x.norm(2, 2, True), {}, "Written: .*both the height and the width"),
        (lambda m, x: x.movedim(1, 3).reshape(-1, 4, 4, 16), {}, "Written: it splits"),
        (lambda m, x: x + x.mean(0), {}, "mean in layer 1, Written"),
        (lambda m, x: x + x.transpose(2, 3), {}, "add in layer 1, Written"),
        (lambda m, x: x[:, :, 2:], {}, "slice.* in layer 1, Written"),
        (lambda m, x: x if x.sum() > 0 else -x, {}, "cannot trace it: layer 1, Written"),
    ],
)
def test_a_refusal_names_the_operation_and_its_module(forward, parts, message):
    with pytest.raises(ValueError, match=message):
        gn.from_torch(headed(forward, 4, **parts), SQUARE)


def test_a_module_that_computes_other_than_it_traces_is_refused():
    module = headed(lambda m, x: x if torch.compiler.is_exporting() else -x, 4)
    with pytest.raises(ValueError, match="differ by"):
        gn.from_torch(module, SQUARE)
