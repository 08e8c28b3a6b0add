"""`secant.torch.Optimizer`, against `minimize`."""

import copy
import gc
import io
import runpy
import weakref
from collections import deque
from pathlib import Path

import pytest
import secant
from released import samples
from support import ROOT, examples

torch = pytest.importorskip("torch")
adapter = pytest.importorskip("secant.torch")


def leaves(*tensors):
    return tuple(tensor.clone().requires_grad_() for tensor in tensors)


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


class Problem:
    """Its eight unknowns lie in two tensors."""

    def __init__(self, dtype=torch.float64, **options):
        self.parameters = list(leaves(torch.full((2, 3), -1.2, dtype=dtype), torch.full((2,), 0.5, dtype=dtype)))
        self.optimizer, self.shift = adapter.Optimizer(self.parameters, **options), 0

    def x(self):
        return torch.cat([parameter.flatten() for parameter in self.parameters])

    def closure(self):
        loss = rosenbrock(self.x() - self.shift)
        loss.backward()
        return loss

    def run(self, steps, **options):
        return [self.optimizer.step(self.closure, **options).item() for _ in range(steps)]


class Spectral(secant.Rule):
    """Barzilai and Borwein's scaling of the gradient."""

    scale = 1.0

    def direction(self, state):
        return -self.scale * state.gradient

    def update(self, step):
        self.scale = abs(step.s @ step.y) / (step.y @ step.y)


class Remembering(secant.Rule):
    """It holds the engine's vectors, and a built-in rule."""

    fused = True

    def __init__(self):
        self.inner, self.steps = secant.rules.BFGS(), deque(maxlen=2)

    def direction(self, state):
        return self.inner.direction(state) + sum(self.steps) / 100

    def update(self, step):
        self.inner.update(step)
        self.steps.append(step.s)


class Restarted(secant.rules.LBFGS):
    def direction(self, state):
        if state.iteration % 9 == 0:
            self.restart()
        return super().direction(state)


RULES = [
    "auto",
    "l-bfgs",
    "bfgs",
    "ss-broyden",
    "sr1",
    "two-vector",
    "vsr1",
    Spectral(),
    Remembering(),
    Restarted(memory=3),
]


@pytest.mark.parametrize("rule", RULES)
def test_its_steps_are_those_of_minimize(rule):
    def with_gradient(x):
        (x,) = leaves(torch.tensor(x))
        return rosenbrock(x).item(), torch.autograd.grad(rosenbrock(x), x)[0].numpy()

    problem = Problem(rule=rule)
    with pytest.warns(secant.ConvergenceWarning):
        expected = secant.minimize(with_gradient, problem.x().detach(), jac=True, rule=rule, gtol=0, maxiter=15)
    promised = Problem(rule=rule)
    assert problem.run(15)[-1] == promised.run(15, changed=False)[-1] == expected.fun
    assert problem.x().tolist() == expected.x.tolist()
    assert (problem.optimizer.evaluations, promised.optimizer.evaluations) == (expected.nfev + 14, expected.nfev)


def reloaded(problem, **options):
    file, resumed = io.BytesIO(), Problem(**options)
    torch.save([problem.optimizer.state_dict(), problem.parameters], file)
    state, parameters = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed.optimizer.load_state_dict(state)
    for parameter, saved in zip(resumed.parameters, parameters, strict=True):
        parameter.data.copy_(saved.data)
    return resumed


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("steps", [0, 12])
def test_a_saved_run_resumes_bit_for_bit(rule, steps):
    problem = Problem(rule=rule)
    problem.run(steps)
    resumed, copied = reloaded(problem, rule=rule), copy.deepcopy(problem)
    assert resumed.run(8) == copied.run(8) == problem.run(8)


def test_a_plugin_that_is_not_copied_is_saved_too():
    class Shared(Spectral):
        def fresh(self):
            return self

    problem = Problem(rule=Shared())
    problem.run(12)
    assert reloaded(problem, rule=Shared()).run(8) == problem.run(8)


def test_history_bounds_the_state_of_the_default_rule():
    problem = Problem(history=3)
    problem.run(30)
    assert len(problem.optimizer.state_dict()["secant"]["run"]["engine"]["rule"]["rule"]["pairs"]["pairs"]) == 3
    assert reloaded(problem, history=3).run(5) == problem.run(5)


def test_a_state_of_another_rule_starts_afresh():
    problem = Problem(rule="l-bfgs")
    loss = problem.run(10)[-1]
    assert reloaded(problem, rule="ss-broyden").run(1)[0] < loss


def test_the_first_format_of_its_state_opens():
    x, gradient = torch.tensor([1.0], dtype=torch.float64), torch.tensor([4.0], dtype=torch.float64)
    points = [(x, 2.0, gradient, 0.0), (x / 2, 0.5, gradient / 2, 0.125)]
    own = {"format": 1, "iteration": 7, "varies": False, "points": points, "evaluations": 9}
    (parameter,) = leaves(x / 2)
    optimizer = adapter.Optimizer([parameter], "l-bfgs")
    optimizer.load_state_dict({"state": {}, "param_groups": [{"params": [0]}], "secant": own})
    assert optimizer.step(lambda: ((loss := 2 * parameter[0] ** 2).backward(), loss)[1]) == 0
    assert optimizer.evaluations == 11


@pytest.mark.parametrize("file", sorted(ROOT.glob("tests/released/*/optimizer.pt")), ids=lambda file: file.parent.name)
def test_the_state_that_a_release_saved_resumes(file):
    saved = torch.load(file, weights_only=True)
    (x,) = leaves(saved["x"])
    optimizer, closure = samples.optimizer(x)
    optimizer.load_state_dict(saved["state"])
    assert optimizer.evaluations == saved["evaluations"]
    optimizer.step(closure)
    torch.testing.assert_close(x.detach(), saved["next x"])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_an_ended_run_costs_one_evaluation_a_step_and_follows_a_new_loss(dtype):
    problem = Problem(dtype, rule="l-bfgs")
    problem.run(300)
    assert problem.optimizer.status in ("converged", "precision_limit")
    before = problem.optimizer.evaluations
    problem.run(5)
    assert problem.optimizer.evaluations == before + 5
    start, problem.shift = problem.x().detach(), 0.1
    problem.run(300)
    torch.testing.assert_close(problem.x().detach(), start + 0.1, atol=1e-3, rtol=0)


def test_changed_parameters_and_closures_are_followed():
    problem = Problem(rule="l-bfgs")
    problem.run(5)
    problem.parameters[1].data += 3
    before = rosenbrock(problem.x()).item()
    assert 10 < problem.run(1)[0] == rosenbrock(problem.x()).item() < before
    problem.shift = -4
    before = rosenbrock(problem.x() + 4).item()
    assert problem.run(1, changed=True)[0] == rosenbrock(problem.x() + 4).item() < before


def test_mini_batches_are_noticed():
    generator = torch.Generator().manual_seed(0)
    truth, (weights,) = torch.arange(5.0), leaves(torch.zeros(5))
    optimizer = adapter.Optimizer([weights], "l-bfgs")
    for _ in range(25):
        X = torch.randn(40, 5, generator=generator)
        optimizer.step(lambda X=X: ((loss := (X @ (weights - truth)).square().mean()).backward(), loss)[1])
    assert (weights - truth).abs().max() < 1e-3
    assert optimizer.evaluations < 100


def test_an_exception_or_nan_leaves_the_parameters_and_the_run_goes_on():
    problem, calls = Problem(), []
    problem.run(3)
    before = problem.x().tolist()
    with pytest.raises(ZeroDivisionError):
        problem.optimizer.step(lambda: 1 / 0)
    with pytest.raises(RuntimeError, match="being taken already"):
        problem.optimizer.step(lambda: calls.append(0) or (problem.run(1) if calls[1:] else problem.closure()))
    with pytest.warns(secant.ConvergenceWarning, match="NaN"):
        problem.optimizer.step(lambda: problem.closure() * torch.nan)
    assert problem.x().tolist() == before
    assert problem.run(1)[0] < rosenbrock(torch.tensor(before))


def test_bad_optimizers_are_refused():
    problem = Problem()
    problem.run(1)
    for call, cause in [
        (lambda: adapter.Optimizer([{"params": problem.parameters, "lr": 1}]), "its own 'lr'"),
        (lambda: adapter.Optimizer(leaves(torch.ones(2) * 1j)), "real floats"),
        (lambda: adapter.Optimizer(problem.parameters, "bgfs"), "bgfs"),
        (lambda: Problem().optimizer.step(lambda: 1.0), "backward"),
        (lambda: problem.optimizer.load_state_dict(torch.optim.SGD(problem.parameters).state_dict()), "not from"),
        (lambda: adapter.Optimizer(leaves(torch.ones(2))).load_state_dict(problem.optimizer.state_dict()), "8 numbers"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            call()


def test_a_model_that_holds_its_optimizer_is_freed():
    problem = Problem(rule=Spectral())
    problem.run(2)
    alive = weakref.ref(problem)
    del problem
    gc.collect()
    assert alive() is None


def test_the_page_and_the_example_run(capsys, monkeypatch):
    exec("\n".join(examples(ROOT / "docs/torch.md")), {"__name__": "example"})
    monkeypatch.setattr("sys.argv", ["network"])
    runpy.run_path(str(Path(ROOT, "examples/network.py")), run_name="__main__")
    assert float(capsys.readouterr().out.split()[-1]) < 1e-4
