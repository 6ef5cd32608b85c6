"""The frame of the methods that alternate W steps and MM steps on the surrogate f."""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.channels import Channels
from torchcf.model.problem import Problem
from torchcf.model.surfaces.base import quantize
from torchcf.no_effect import Reasons
from torchcf.settings import Count, Natural, NonNegative, Registered
from torchcf.solvers.base import Solver
from torchcf.solvers.fractional.refit import Refit
from torchcf.solvers.given import Given, Warm
from torchcf.solvers.loop import Run, iterate
from torchcf.solvers.ring import Network, Ring, raise_gain
from torchcf.solvers.solution import Design
from torchcf.steps.cascade import Curvature
from torchcf.steps.local import START_STEPS, matched, nulling
from torchcf.steps.own import step_or
from torchcf.steps.station import Constants, MMStep, PrecoderStep, View
from torchcf.tensors import unit

Start = Literal["mrt", "rzf", "ones"]

_MOST_REFIT_ROUNDS = 10
"""With θ fixed and W near its best, the W steps settle within a few rounds."""


class Opening(NamedTuple):
    """What a station holds before the first round."""

    links: Problem
    w: Tensor | None  # of a warm start


@dataclass(eq=False, kw_only=True)
class Fractional(Solver):
    """Options of `ADMM`, `Relay` and `Centralized`.

    Args:
        rounds: the most that may run. A round activates each BS once.
        tolerance: a draw stops when its rate moves by less than this, relatively, in two rounds running.
            0 runs every round.
        mm_steps: MM steps in each θ update.
        start: "mrt" and "rzf" turn θ to raise the total channel gain, and then use that local precoder.
            "ones" is θ = 1 with MRT.
        quantization: "refit" rounds θ once, and spends the last sixth of the rounds (ten at most) on W.
            "project" is the paper's way: round θ after each MM solve.
        curvature: ζ is a cheap upper "bound" on λmax(Z), or "exact", as in the paper.
        theta_step: a module in place of `MMStep`. What it returns is scaled to modulus 1.
        w_step: a module in place of `PrecoderStep`. What it returns is masked, and scaled down to the limit.
    """

    first_order_only: ClassVar[bool] = True
    patience: ClassVar[int] = 2
    phase_options: ClassVar[tuple[str, ...]] = ("mm_steps", "curvature", "quantization")

    rounds: Count = 100
    tolerance: NonNegative = 1e-6
    mm_steps: Natural = 5
    start: Start = "mrt"
    quantization: Literal["refit", "project"] = "refit"
    curvature: Curvature = "bound"
    theta_step: Any = Registered(None)
    w_step: Any = Registered(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.theta_step = step_or("theta_step", self.theta_step, MMStep())
        self.w_step = step_or("w_step", self.w_step, PrecoderStep())

    def init(self, problem: Problem, ring: Ring, warm: Warm | None = None) -> Any:
        raise NotImplementedError

    def step(self, state: Any, index: int, ring: Ring) -> Any:
        raise NotImplementedError

    def progress(self, state: Any) -> tuple[Tensor, Tensor | None]:
        raise NotImplementedError

    def extract(self, state: Any, ring: Ring) -> Design:
        raise NotImplementedError

    def _idle(self, channels: Channels, given: Given) -> Reasons:
        reasons = super()._idle(channels, given)
        if self.bits is None:
            reasons["quantization"] = "bits is not set"
        if not (self.irs and channels.sizes.elements) or given.phi is not None:
            reasons |= dict.fromkeys(self.phase_options, "there are no phases to find")
        return reasons | ({"start": "the run goes on from an earlier result"} if given.warm else {})

    def _constants(self, view: View) -> Constants:
        return Constants(mm_sizes=[None] * self.mm_steps)

    def _start(self, problem: Problem, ring: Ring, warm: Warm | None) -> tuple[Network, Tensor]:
        """A network of `Opening`s, and the first θ."""
        network, theta = raise_gain(problem, ring, 0 if warm or self.start == "ones" else START_STEPS)
        precoders: Any = [None] * len(network.stations)
        if warm:
            precoders = warm.w.reshape(problem.direct.mT.shape).unbind(1)
            if warm.phi is not None and warm.phi.ndim > 2:
                raise InputError(f"{self.name} cannot go on from a surface that is not diagonal: use quasi-newton")
            theta = theta if warm.phi is None else unit(warm.phi.conj_physical())
        return network._replace(stations=tuple(map(Opening, network.stations, precoders))), self._project(theta)

    def _first_precoder(self, own: Opening, theta: Tensor) -> Tensor:
        if own.w is not None:
            return own.w
        return nulling(own.links, theta) if self.start == "rzf" else matched(own.links, theta)

    def _project(self, theta: Tensor) -> Tensor:
        return quantize(theta, self.bits) if self.quantization == "project" else theta

    def _warn_of_silent_users(self, problem: Problem, warm: Warm, ring: Ring) -> None:
        """A user who gets no signal has ξ = 0, so that no W step sends it any."""
        shape = len(problem.weights), -1, problem.weights.shape[1]
        cold, sent = (ring.pooled((w.reshape(shape) != 0).sum(1)) for w in (matched(problem, problem.ones()), warm.w))
        if ((cold > 0) & (sent == 0)).any():
            told = f"the warm result sends nothing to a user who has a weight now, and {self.name} never begins to"
            warnings.warn(f"{told}: start cold, or use quasi-newton", stacklevel=2)

    def _design(self, problem: Problem, run: Run) -> Design:
        if run.warm and not problem.direct.is_meta:
            self._warn_of_silent_users(problem, run.warm, run.ring)
        if not problem.elements:
            return self._without_irs(problem, run)
        if self.bits is None or self.quantization == "project":
            return self._jointly(problem, self.rounds, run)

        def rounded(design: Design) -> Design:
            return design._replace(theta=quantize(design.theta, self.bits))

        def deployed(design: Design) -> Design:
            return design._replace(theta=joint.theta)

        refit = min(-(-self.rounds // 6), _MOST_REFIT_ROUNDS)
        joint = rounded(self._jointly(problem, self.rounds - refit, run.seeing(rounded)))
        state = Refit(self.w_step).init(problem, run.ring, joint.theta, joint.w)
        return deployed(iterate(Refit(self.w_step), state, refit, self.tolerance, run.seeing(deployed), after=joint))

    def _jointly(self, problem: Problem, rounds: int, run: Run) -> Design:
        return iterate(self, self.init(problem, run.ring, run.warm), rounds, self.tolerance, run)

    def _without_irs(self, problem: Problem, run: Run) -> Design:
        network, theta = self._start(problem, run.ring, run.warm)
        w = torch.stack([self._first_precoder(own, theta) for own in network.stations], 1)
        method, rounds = self._precoder_steps()
        return iterate(method, method.init(problem, run.ring, theta, w), rounds, self.tolerance, run)

    def _precoder_steps(self) -> tuple[Refit, int]:
        """The iteration that finds W where there is no θ to find, and its limit on rounds."""
        return Refit(self.w_step), self.rounds
