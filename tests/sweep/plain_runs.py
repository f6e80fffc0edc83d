"""Draw a problem, an optimizer and a way of running it, and check all that a user may expect."""

import math
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field, replace

import first_order
import penalties
import plain_problems
import torch

import torch_regnewton as rn

# Both sides of each size at which the package changes its solver, its dtype or its preconditioner.
SIZES = (1, 2, 3, 10, 32, 33, 40, 64, 65) * 3 + (400, 401, 512, 513, 1024, 1025, 1200, 1201, 4097)
WIDTHS = (1, 2, 3, 5, 15, 16, 31, 32, 33) * 2 + (48, 49, 63, 64, 65, 128, 129, 512, 513, 640, 641)
ROWS = (1, 2, 3, 10, 30, 100, 101) * 2 + (512, 513, 1024, 1025, 2048, 2049)
OUTPUTS = 1, 1, 1, 2, 2, 3, 3, 7, 8
HUGE = (
    *({"size": size + more} for size in (2**13, 2**16, 2**17) for more in (0, 1)),
    *({"rows": 40, "width": width} for width in (1024, 1025, 4096, 4097)),
    *({"rows": rows, "width": 256} for rows in (511, 512, 2047, 2048)),
    *({"rows": rows, "width": 8} for rows in (2**17, 2**17 + 1)),
    *({"rows": 100, "outputs": outputs} for outputs in (32, 33)),
)

ADAPTIVE = "RegNewton", "CubicNewton"
MOMENTUM = "AcceleratedRegNewton", "AcceleratedCubicNewton", "DualNewton"
CONCORDANT = "DampedNewton", "PathFollowingNewton"
PROXES = (
    *(("L1", 0.0), ("L1", 1e-3), ("L1", 1e3), ("GroupL1", 0.0), ("GroupL1", 1e-2)),
    *(("Box", math.inf), ("Box", 1e3), ("Box", 0.3), ("Box", 0.0)),
    *(("Ball", 1e3), ("Ball", 0.5), ("Simplex", 1.0)),
    *(("own L1", 1e-3), ("own Box", 0.3)),
)
_SEARCHES = "increasing", "doubling", "adan", "adan+"
_OPTIONS = (
    *({"tuned": False}, {"low_memory": True}, {"lr": 0.5}, {"solver": "dense"}),
    *({"weight_decay": 1e-2}, {"weight_decay": 1e-4}),
)
_OWN_OPTIONS = {
    ADAPTIVE: (
        *({"curvature": name} for name in ("hessian", "secant", "gauss-newton")),
        *({"search": name} for name in _SEARCHES),
        *({"geometry": "euclidean"}, {"solver": "lanczos"}, {"minibatch": False}),
        *({"H": 1.0}, {"H": 1e-6}, {"H": 1e6}, {"search": "fixed", "H": 1e3}),
    ),
    ("RegNewton", "AcceleratedRegNewton", *CONCORDANT): ({"solver": "cg"},),
    MOMENTUM: ({"restart": False}, {"H": 1e3}),
    (*ADAPTIVE, *MOMENTUM[:2]): ({"geometry": "metric"},),
    ("RegNewton",): ({"geometry": "scaling"},),
    ("DualNewton",): ({"solver": "gmres"},),
    CONCORDANT: ({"adaptive": False}, {"solver": "lanczos"}),
}
_WITHOUT_CLOSURE = "watch", "create_graph"
_STEPS = {"minimize": 150, "loop": 150, "max_iter": 150, "watch": 200, "create_graph": 80}
_IDLE_STEPS = 30
_RAW_COLUMNS = "small", "large", "constant", "equal columns"
"""Momentum, and a paper's iterates in the Euclidean norm, may need thousands of steps on them."""
_UNDERFLOWING = {torch.float32: 1e-36, torch.float64: 1e-155}
"""Scales at which the gradient or its square loses its digits. A run need only do no harm."""


@dataclass(frozen=True)
class Run:
    family: str
    problem: dict
    """The arguments of the family's function in `plain_problems`."""
    dtype: torch.dtype = torch.float32
    optimizer: str = "RegNewton"
    options: dict = field(default_factory=dict)
    prox: tuple | None = None
    """A name and a size. It is for the first tensor."""
    way: str = "minimize"
    backward: bool = False
    scale: float = 1.0
    offset: float = 0.0
    warm: bool = False
    """Another optimizer has found the minimum already."""
    seed: int = 0


def draw(pick, huge=False):
    """A run that the documentation allows. `pick` chooses one item of a sequence."""
    family = pick(("entrywise", "entrywise", "head", "head", "head", "network"))
    problem, dtype = _draw_problem(pick, family, huge), pick((torch.float32, torch.float64))
    traits = getattr(plain_problems, family)(dtype, **problem)
    kinds = ("RegNewton",) * 7 + ("CubicNewton",) * 4
    kinds += (MOMENTUM + CONCORDANT) * (traits.convex and traits.smooth)
    optimizer, options = pick(kinds), {}
    own = [each for names, some in _OWN_OPTIONS.items() if optimizer in names for each in some]
    for _ in range(pick((0, 0, 0, 1, 1, 2))):
        options |= pick((*_OPTIONS, *own))
    if options.get("search") in ("increasing", "doubling"):  # they never go below a given H
        options.pop("H", None)
    ways = ("minimize", "loop") * 3
    ways += ("max_iter", "minibatch", "watch", *_WITHOUT_CLOSURE) * (optimizer in ADAPTIVE)
    way, prox = pick(ways), pick((None,) * 3 * len(PROXES) + PROXES)
    if not (traits.convex and traits.smooth):  # there would be no reference
        options.pop("weight_decay", None)
    if not (traits.convex and traits.smooth) or optimizer in CONCORDANT:
        prox = None
    if way in ("minibatch", *_WITHOUT_CLOSURE):  # they refuse these, and say so
        for name in "search", "curvature", "low_memory":
            options.pop(name, None)
    if way == "minibatch":
        options["minibatch"] = True
    if options.get("solver") == "dense" and sum(p.numel() for p in traits.parameters) > 130:
        del options["solver"]
    scale, offset = pick(((1.0, 0.0),) * 8 + ((1e-12, 0.0), (1e12, 0.0), (1.0, 5.0), (1.0, -5.0)))
    if pick(range(20)) == 19:
        scale, offset = _UNDERFLOWING[dtype], 0.0
    elif "adaptive" in options or "H" in options:  # M and H have the loss's units
        scale = 1.0
    script = way, pick((False, True)), scale, offset, pick(range(8)) == 7
    return Run(family, problem, dtype, optimizer, options, prox, *script, pick(range(100)))


def _draw_problem(pick, family, huge):
    choices = {
        "entrywise": {
            "start": plain_problems.STARTS,
            "loss": tuple(plain_problems.ENTRYWISE),
            "size": SIZES,
        },
        "head": {
            "start": plain_problems.STARTS,
            "loss": plain_problems.HEAD_LOSSES,
            "rows": ROWS,
            "width": WIDTHS,
            "outputs": OUTPUTS,
            "columns": plain_problems.COLUMNS,
            "targets": plain_problems.TARGETS,
            "layer": plain_problems.LAYERS,
        },
        "network": {"kind": plain_problems.NETWORKS, "width": (2, 4, 8), "target": (0.0, 1.0)},
    }[family]
    problem = {name: pick(values) for name, values in choices.items()}
    if problem.get("loss") == "absolute" and family == "head":  # the reference is a linear program
        return problem | {"rows": min(problem["rows"], 101), "width": min(problem["width"], 33)}
    fitting = [sizes for sizes in HUGE if sizes.keys() <= problem.keys()]
    return problem | pick(fitting) if huge and fitting else problem


def check(run):
    torch.manual_seed(run.seed)
    problem = getattr(plain_problems, run.family)(run.dtype, **run.problem)
    judge = _Judge(run, problem)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            if run.warm:
                decay = {name: run.options[name] for name in run.options.keys() & {"weight_decay"}}
                earlier = replace(run, optimizer="RegNewton", options=decay, way="minimize")
                _train(earlier, problem, _Judge(earlier, problem))
                judge.values.append(judge.objective(judge.point()))
            _train(run, problem, judge)
        except RuntimeError as error:
            if not _may_refuse(run, problem, judge, str(error)):
                raise
            return
    judge.at_the_end()


def _may_refuse(run, problem, judge, message):
    """With one of the errors that the manual gives for such a problem."""
    singular = "positive definite Hessian" in message and (judge.underflows or not problem.definite)
    fused = run.way == "create_graph" and "Curvature needs a closure here" in message
    linear = run.way == "create_graph" and run.problem.get("loss") in ("constant", "hinge")
    return singular or fused or (linear and "needs a closure" in message) or "split" in message


def _prox(kind, size, scale):
    if kind.startswith("own "):
        return penalties.Own(_prox(kind.removeprefix("own "), size, scale))
    arguments = {"Box": (-size, size), "Ball": (size,), "Simplex": ()}.get(kind, (scale * size,))
    return getattr(rn, kind)(*arguments)


def _geometry(run, size):
    if run.options["geometry"] == "metric":
        return rn.Metric(torch.linspace(0.5, 2, size))
    if run.options["geometry"] != "scaling":
        return run.options["geometry"]
    if run.family == "entrywise" and run.prox == ("Simplex", 1.0):
        return rn.Entropy(1 / size)
    return rn.Scaling(lambda v: (v @ v / 2 + (1 + v * v).sqrt().sum()) / 2, sigma=0.5)


def _train(run, problem, judge):
    first, *others = problem.parameters
    options, steps = dict(run.options), _STEPS.get(run.way, 200)
    options["weight_decay"] = run.scale * options.get("weight_decay", 0.0)
    if "geometry" in options:
        options["geometry"] = _geometry(run, sum(p.numel() for p in problem.parameters))
    if run.way == "max_iter":
        options["max_iter"] = steps
    groups = [
        {"params": [first], "prox": run.prox and _prox(*run.prox, run.scale)},
        {"params": others},
    ]
    optimizer = getattr(rn, run.optimizer)(groups, logger=judge.after_step, **options)

    def closure():
        optimizer.zero_grad()
        loss = problem.loss(*problem.parameters) * run.scale + run.offset
        if run.backward or run.way in _WITHOUT_CLOSURE:
            loss.backward(create_graph=run.way == "create_graph")
        return loss

    if run.way == "minimize":
        optimizer.minimize(closure, max_steps=steps)
    elif run.way == "max_iter":
        optimizer.step(closure)
    with optimizer.watch() if run.way == "watch" else nullcontext():
        for _ in range(_IDLE_STEPS if judge.has_ended else steps * (not judge.reports)):
            if run.way in _WITHOUT_CLOSURE:
                closure()
            optimizer.step(None if run.way in _WITHOUT_CLOSURE else closure)
            if judge.idle_steps >= _IDLE_STEPS:
                break


class _Judge:
    """It works out the objective itself, in float64 and without the run's scale and offset."""

    def __init__(self, run, problem):
        self.run, self.problem, self.reports = run, problem, []
        self.eps, self.idle_steps = torch.finfo(run.dtype).eps, 0
        self.start, self.underflows = self.point(), run.scale in _UNDERFLOWING.values()
        self.start[0] = first_order.proximal_point(run.prox, self.start[0], 0.0)
        self.values, self.last = [self.objective(self.start)], self.start

    def point(self):
        return [p.detach().to(torch.float64, copy=True) for p in self.problem.parameters]

    def smooth(self, *tensors):
        ridge = self.run.options.get("weight_decay", 0.0) / 2
        return self.problem.loss(*tensors) + ridge * sum(x.square().sum() for x in tensors)

    def objective(self, tensors):
        return self.smooth(*tensors).item() + first_order.penalty(self.run.prox, tensors[0])

    @property
    def has_ended(self):
        """One batch whose gradient is zero ends nothing."""
        last = self.reports and self.reports[-1]
        return last and last.status in ("converged", "stalled") and last.curvature != "minibatch"

    @property
    def is_full_batch(self):
        return self.run.way in ("minimize", "loop", "max_iter")

    @property
    def noise(self):
        """Of the loss in the run's dtype. Many losses are differences of terms of about 1."""
        terms = self.run.problem.get("size", 1) if self.run.problem.get("loss") == "cosh" else 1
        return 20 * self.eps * (terms + abs(self.values[-1]) + abs(self.run.offset))

    def after_step(self, report):
        run, point, rested = self.run, self.point(), self.has_ended
        assert all(x.isfinite().all() for x in point), "the parameters are not finite"
        assert report.status != "unbounded", "the loss has a lower bound"
        value = self.objective(point)
        if self.is_full_batch and not self.underflows:
            assert report.curvature != "minibatch", "one loss was taken for batches"
            reported = (report.loss - run.offset) / run.scale
            assert abs(reported - value) <= 1e-3 * abs(value) + 10 * self.noise, (
                "report.loss is off"
            )
            options = run.options
            unguarded = (
                False in (options.get("restart"), options.get("adaptive")) or self._has_fixed_H
            )
            unguarded |= options.get("search") == "adan+" or run.optimizer == "DualNewton"
            # Steps too fine for the loss to show are judged by the gradient.
            slack = self.noise + 2 * self.eps**0.75 * (abs(self.values[0]) + abs(run.offset))
            assert unguarded or value <= self.values[-1] + slack, f"the loss rose to {value}"
        # Without a closure, the first gradient may be from outside the set.
        if rested and (self.is_full_batch or report.step > 2):
            self.idle_steps += 1
            assert all(map(torch.equal, point, self.last)), "it moved after it had ended"
            assert report.closure_calls + report.hvps <= 2 - self.is_full_batch, (
                "it goes on working"
            )
        self.reports.append(report)
        self.values.append(value)
        self.last = point

    def at_the_end(self):
        run, problem, status = self.run, self.problem, self.reports[-1].status
        least = problem.least
        if self.underflows:
            return
        if least is None or run.prox or "weight_decay" in run.options:
            least = first_order.least_value(self.smooth, self.start, run.prox)
        gap, first_gap = self.values[-1] - least, max(0.0, self.values[0] - least)
        where = f"{status} at {self.values[-1]:.6g}, from {self.values[0]:.6g}, for {least:.6g}"
        if status == "converged" and problem.smooth:
            allowed = (1e-4 if run.dtype == torch.float32 else 1e-8) * abs(least) + self.noise
            allowed += 1e-10 * abs(run.offset)
            assert gap <= allowed, f"the status is false: {where}"
        if run.optimizer in CONCORDANT and (not problem.definite or "adaptive" in run.options):
            return  # outside their theory, or thousands of steps by it
        # Of steps that no trial checks. At a corner their length follows the size of the loss.
        jitter = 0.0 if self.is_full_batch else 1e-3 + 0.01 * abs(run.offset) * (not problem.smooth)
        left = gap - 1e-4 * abs(least) - self.noise - jitter
        assert not left > self._share_left() * first_gap, f"it fell short: {where}"
        if self._is_tuned and self.is_full_batch and problem.smooth and problem.attained:
            ends = ["converged"] + ["stalled"] * (not problem.definite)
            # Towards a singular minimum these gain only a fixed share in each step.
            if run.family == "network" or (run.optimizer in MOMENTUM and not problem.definite):
                ends += ["running", "max_steps"]
            assert status in ends, f"it does not see that it is done: {where}"
        if problem.attained and problem.convex and problem.smooth:
            largest = max(float(x.abs().max()) for x in self.last if x.numel())
            assert largest <= 1e3 * (1e3 if run.problem.get("columns") == "small" else 1), (
                f"the parameters have run off to {largest:.3g}: {where}"
            )

    @property
    def _is_tuned(self):
        """The user asks for a minimum, and not for the iterates of a paper."""
        textbook = {"search", "restart", "adaptive", "geometry", "lr"}
        return not (textbook & self.run.options.keys() or self._has_fixed_H)

    @property
    def _has_fixed_H(self):
        """It was not chosen for the problem, so it may be far too large or too small."""
        options = self.run.options
        return options.get("search") == "fixed" or (
            self.run.optimizer in MOMENTUM and "H" in options
        )

    def _share_left(self):
        """Of the first gap. Only Newton steps on a smooth loss promise many digits."""
        run, problem = self.run, self.problem
        if self._has_fixed_H:
            return math.inf
        if run.way == "create_graph" or run.options.get("search") == "adan+":
            return 0.2 if problem.definite else math.inf  # that rule has no guarantee
        is_raw = run.problem.get("columns") in _RAW_COLUMNS
        if not problem.smooth:  # the papers' own rules are for smooth losses alone
            begins_at_corners = run.problem.get("columns") == "mostly zero"
            share = 0.3 if self.is_full_batch and not (is_raw or begins_at_corners) else 1.0
            return share if self._is_tuned else math.inf
        if (is_raw and not self._is_tuned) or (not self.is_full_batch and (is_raw or run.prox)):
            return 1.0
        if "restart" in run.options or ("search" in run.options and not problem.convex):
            return 1.0
        if not (self.is_full_batch and self._is_tuned):
            return 0.2
        return 1e-4 if self.problem.convex else 1e-2
