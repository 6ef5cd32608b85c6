"""The relay: one θ travels round the ring with the sums that make the rate exact at every BS."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchcf.model.problem import Problem
from torchcf.model.rates import signal, sinr, sum_rate
from torchcf.model.surrogate import best_fit
from torchcf.solvers.fractional.base import Fractional, Opening, Start
from torchcf.solvers.given import Warm
from torchcf.solvers.loop import Run
from torchcf.solvers.ring import Network, Ring
from torchcf.solvers.solution import Design
from torchcf.steps.cascade import summand, summed_cascade
from torchcf.steps.phases import is_zero
from torchcf.steps.station import View, assumed_disturbance, improve_phases, improve_precoder
from torchcf.tensors import choose, tree_map, unit

_FIRST_SOFTENING = 0.2
"""Steps of fractional programming shrink as 1/SINR, so the first rounds see SINRs capped at 5."""
_WARM_SOFTENING = 0.02
"""Near an optimum, rounds that are softened more are only undone."""
_SOFTENING_KEPT, _SOFTENING_UNDONE = 0.87, 0.4
"""Softening biases the optimum, so it must fade: by half in five good rounds, and faster once it has done harm."""
_SOFTENING_KNEE = 300
"""Above this SINR, a user is softened less: nulls matter more."""
_MM_MOMENTUM = 0.7
"""It carries a step over about three more, which the five MM steps of an activation can still correct."""


class Station(NamedTuple):
    links: Problem
    w: Tensor
    last_w: Tensor
    last_theta: Tensor  # as it arrived a round ago
    reach: Tensor  # how far the next round extrapolates, from 0 to 1, (S,1); all BSs keep the same
    softening: Tensor  # likewise


class Message(NamedTuple):
    theta: Tensor
    direct: Tensor  # Σ_b h_bk^H w_bj
    paths: Tensor  # U = Σ_b G_b W_b as (S,K,M) or, where each BS has its own v, Σ_b x_kj as (S,K²,M)

    def reflected(self, links: Problem) -> Tensor:
        return summed_cascade(links, self.paths)(self.theta)

    def rate(self, links: Problem) -> Tensor:
        return sum_rate(self.direct + self.reflected(links), links.weights)

    def plus(self, links: Problem, w: Tensor) -> "Message":
        """The message with the signals of `w` added."""
        return Message(self.theta, torch.baddbmm(self.direct, links.direct, w), self.paths + summand(links, w))


class State(NamedTuple):
    network: Network
    last: Message  # what BS 0 held a round ago


@dataclass(eq=False, kw_only=True)
class Relay(Fractional):
    """A decentralized solver that passes one θ round the ring, and so needs no consensus.

    With continuous phases the rate never falls from one round to the next. A hop carries K² + M(K+1) symbols, whatever
    B is. Where each BS has its own v, it carries K² + M(K²+1), which can be more than `ADMM` sends. It starts from
    "rzf". It has the options of `Fractional`, and this one.

    Args:
        extrapolation: take bold rounds, and undo any that lowers the rate. BS 0's verdict costs one more
            symbol a hop. False gives plain block descent.

    Raises:
        InputError: if an option is unknown, is out of range, or does not go with another.

    Example:
        >>> from torchcf import Scenario
        >>> Relay(rounds=6)(Scenario.preset("strong-irs").draw(8, seed=0)).theta.shape
        torch.Size([8, 48])
    """

    name: ClassVar[str] = "relay"
    decentralized: ClassVar[bool] = True
    patience: ClassVar[int] = 3

    start: Start = "rzf"
    extrapolation: bool = True

    def init(self, problem: Problem, ring: Ring, warm: Warm | None = None) -> State:
        def join(_: int, own: Opening, message: Message) -> tuple[Station, Message]:
            links, w = own.links, self._first_precoder(own, message.theta)
            zero = torch.zeros_like(links.weights[:, :1])
            softening = zero + (_WARM_SOFTENING if warm else _FIRST_SOFTENING) * self.extrapolation
            return Station(links, w, w, message.theta, zero, softening), message.plus(links, w)

        network, theta = self._start(problem, ring, warm)
        draws, users = problem.weights.shape
        paths = theta.new_zeros(draws, users**2 if problem.irs_ue_per_station else users, problem.elements)
        network = ring.circulate(join, network, Message(theta, problem.silence(), paths))
        return State(network, network.message)

    def step(self, state: State, index: int, ring: Ring) -> State:
        old, activate = state.network, partial(self.activate, index, ring.size)
        if not self.extrapolation:
            return State(ring.circulate(activate, old, old.message), old.message)
        # φ and U are linear in W, so BS 0 can extrapolate on behalf of all. Each BS catches up when it is activated.
        head = old.stations[0]
        ahead = tree_map(partial(_extrapolate, head.reach), old.message, state.last)
        new = ring.circulate(activate, old, ahead._replace(theta=unit(ahead.theta)))
        with torch.no_grad():
            kept = new.message.rate(head.links) >= old.message.rate(head.links)
        settled = ring.circulate(_settle, new, kept)
        return State(settled._replace(message=choose(kept, new.message, old.message)), old.message)

    def activate(self, index: int, size: int, b: int, own: Station, message: Message) -> tuple[Station, Message]:
        """The update of BS `b` in round `index`. It reads nothing but its own data and the message."""
        links, w, arrived = own.links, own.w, message.theta
        reflected = message.reflected(links)
        a = message.direct + reflected
        constants = self._constants(View(index, b, size, links, w, a, reflected, arrived, own.last_theta))
        if self.extrapolation:
            w = _extrapolate(own.reach, w, own.last_w)
            softening = constants.softening + own.softening * (1 + sinr(a) / _SOFTENING_KNEE).rsqrt()
            constants = constants._replace(softening=softening, mm_momentum=constants.mm_momentum + _MM_MOMENTUM)

        unwanted = assumed_disturbance(a, constants)
        if not is_zero(constants.theta_momentum):
            # This spoils the nulls, which the W step then mends: γ and ξ see only its gain in signal.
            drift = constants.theta_momentum * (arrived - own.last_theta)
            message = message._replace(theta=unit(arrived + drift))
            a = message.direct + message.reflected(links)
        fit = best_fit(signal(a), unwanted, links.weights)
        new = improve_precoder(
            self.w_step, index, links, links.channel(message.theta), w, own.last_w, a, fit, constants
        )
        theta, direct, paths = message.plus(links, new - w)

        if links.elements and constants.mm_sizes:
            theta, _ = improve_phases(
                self.theta_step, index, summed_cascade(links, paths), theta, direct, fit, constants, self.curvature
            )
        return own._replace(w=new, last_w=own.w, last_theta=arrived), Message(self._project(theta), direct, paths)

    def progress(self, state: State) -> tuple[Tensor, Tensor]:
        """A run has not converged while its rounds are still softened."""
        head = state.network.stations[0]
        return state.network.message.rate(head.links), head.softening[:, 0]

    def extract(self, state: State, ring: Ring) -> Design:
        network = state.network
        return Design.of(network.precoders(), network.message.theta, symbols=network.symbols)

    def _without_irs(self, problem: Problem, run: Run) -> Design:
        return self._jointly(problem, self.rounds, run)


def _extrapolate(reach: Tensor, now: Tensor, before: Tensor) -> Tensor:
    return torch.addcmul(now, reach.view(-1, *[1] * (now.ndim - 1)), now - before)


def _settle(_: int, own: Station, kept: Tensor) -> tuple[Station, Tensor]:
    """Keep the round and grow bolder, or go back to the W before it and drop the momentum."""
    w, keep = choose(kept, own.w, own.last_w), kept[:, None]
    softening = torch.where(keep, own.softening * _SOFTENING_KEPT, own.softening * _SOFTENING_UNDONE)
    return own._replace(w=w, reach=keep * (1 + own.reach) / 2, softening=softening), kept
