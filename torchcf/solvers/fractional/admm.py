"""The paper's Algorithm 1: incremental ADMM, in which each BS keeps its own copy of θ."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.channels import Channels
from torchcf.model.graph import Graph, Topology
from torchcf.model.problem import Problem
from torchcf.model.rates import signal, sum_rate
from torchcf.model.surrogate import best_fit, fit_at
from torchcf.no_effect import Reasons
from torchcf.settings import Natural, Positive, Registered
from torchcf.solvers.fractional.base import Fractional, Opening
from torchcf.solvers.given import Given, Warm
from torchcf.solvers.ring import Network, Ring
from torchcf.solvers.solution import Design
from torchcf.steps.cascade import curvature, own_cascade
from torchcf.steps.phases import Spring, is_zero
from torchcf.steps.station import Constants, View, assumed_disturbance, improve_phases, improve_precoder
from torchcf.tensors import abs2, unit

_graph = lru_cache(Graph.build)

_FIRST_RHO, _LEAST_RHO = 0.03, 0.001
"""As shares of the ceiling. A low start lets θ move before the copies bind; the floor keeps ρ ten doublings away."""
_WARM_RHO = 1.0
"""Copies that agree from the start must not drift apart in the few rounds of a warm run."""
_RESIDUAL_PER_MOVE = 0.3
"""Copies that differ by a fraction of a round's move still agree on its direction, and do not hold it back."""

if TYPE_CHECKING:
    Rho = Literal["auto"] | float | tuple[float, ...] | Tensor
else:  # A tensor is checked as its numbers.
    Rho = Literal["auto"] | Positive | Annotated[tuple[Positive, ...], Field(min_length=1)]

Residuals = tuple[Tensor, ...]
"""t: θ_b − θ_l for each edge (b, l), each (S,M)."""
Ends = tuple[list[int], list[int]]
"""The edges of which a station is the earlier end, and those of which it is the later."""


class Station(NamedTuple):
    links: Problem
    w: Tensor
    theta: Tensor
    last_w: Tensor
    last_theta: Tensor
    reflection: Tensor  # the reflected part of H_b at its θ
    direct: Tensor  # its own term of φ
    reflected: Tensor  # its own term of ψ
    dual: Tensor  # A_b^T λ, (S,M): all that a station needs of λ
    dual_rate: Tensor  # the dual step of its last round, (S,1)
    half_rho: Tensor  # half of the ρ that it used in its last round, (S,1)


class Message(NamedTuple):
    t: Residuals
    direct: Tensor  # the paper's φ: the direct part of a
    reflected: Tensor  # its ψ
    rho: Tensor | None  # for automatic ρ: this round's value or, before the first, its share of the ceiling
    zeta: Tensor | None  # and the running sum of ζ that sets the next


@dataclass(eq=False, kw_only=True)
class ADMM(Fractional):
    """The paper's method: decentralized incremental ADMM, in which each BS keeps its own copy of the phases.

    A hop round the ring carries (t, φ, ψ): 2K² + M·E symbols, and 2 more for automatic ρ. For rate or backhaul,
    `QuasiNewton` is better. It has the options of `Fractional`, and these.

    Args:
        rho: "auto", a number, or one number a round, of which the last is kept. A tensor gets a gradient, and an
            `nn.Parameter` is among `parameters()`.
        rho_scale: the ceiling of automatic ρ, over the mean ζ of the round before. Below it, ρ rises when the
            copies of θ drift apart, and falls when they hold each other back.
        graph: "ring", "path", "star", "complete", or pairs of BS indices that connect all BSs.
        dual: "round" updates each λ_e once a round. "printed" is the paper's update of a private λ at
            every activation, which settles on a worse point.

    Raises:
        InputError: if an option is unknown, is out of range, or does not go with another.

    Example:
        >>> from torchcf import Scenario
        >>> ADMM(rounds=30)(Scenario.preset("paper").draw(8, seed=0)).w.shape
        torch.Size([8, 4, 4, 8])
    """

    name: ClassVar[str] = "admm"
    decentralized: ClassVar[bool] = True
    tensor_options: ClassVar[tuple[str, ...]] = ("rho",)
    consensus_options: ClassVar[tuple[str, ...]] = ("rho", "rho_scale", "graph", "dual")
    phase_options: ClassVar[tuple[str, ...]] = (*Fractional.phase_options, *consensus_options)

    mm_steps: Natural = 10
    rho: Rho = Registered("auto")
    rho_scale: Positive = 1.0
    graph: Topology = "ring"
    dual: Literal["round", "printed"] = "round"

    def init(self, problem: Problem, ring: Ring, warm: Warm | None = None) -> Network:
        def join(_: int, own: Opening, message: tuple[Tensor, ...]) -> tuple[Station, tuple[Tensor, ...]]:
            links, (theta, direct, reflected) = own.links, message
            w, reflection = self._first_precoder(own, theta), links.reflection(theta)
            own_direct, own_reflected = torch.bmm(links.direct, w), torch.bmm(reflection, w)
            station = Station(
                links, w, theta, w, theta, reflection, own_direct, own_reflected, torch.zeros_like(theta), zero, zero
            )
            return station, (theta, direct + own_direct, reflected + own_reflected)

        def measure(_: int, station: Station, message: tuple[Tensor, Tensor]) -> tuple[Station, tuple[Tensor, ...]]:
            a, total = message
            cascade = own_cascade(station.links, station.w).scaled(fit_at(a, station.links.weights).gain)
            return station, (a, total + curvature(cascade, self.curvature).mean(1, keepdim=True))

        zero = torch.zeros_like(problem.weights[:, :1])
        network, theta = self._start(problem, ring, warm)
        network = ring.circulate(join, network, (theta, problem.silence(), problem.silence()))
        _, direct, reflected = network.message
        if warm:
            network = _balance_duals(network, direct + reflected, ring)
        t = (torch.zeros_like(theta),) * len(_graph(self.graph, ring.size).edges)
        if not isinstance(self.rho, str):
            return network._replace(message=Message(t, direct, reflected, None, None))
        network = ring.circulate(measure, network, (direct + reflected, zero))
        return network._replace(
            message=Message(t, direct, reflected, zero + (_WARM_RHO if warm else _FIRST_RHO), network.message[1])
        )

    def step(self, state: Network, index: int, ring: Ring) -> Network:
        message = state.message
        if message.zeta is not None:
            ceiling = message.zeta * (self.rho_scale / ring.size)
            rho = _balanced(state.stations[0], message, ceiling) if index else message.rho * ceiling
            message = message._replace(rho=rho, zeta=torch.zeros_like(rho))
        return ring.circulate(partial(self.activate, index, _graph(self.graph, ring.size)), state, message)

    def activate(self, index: int, graph: Graph, b: int, own: Station, message: Message) -> tuple[Station, Message]:
        """The four steps of BS `b` in round `index`. They read nothing but its own data and the message."""
        links, a = own.links, message.direct + message.reflected
        view = View(index, b, graph.size, links, own.w, a, message.reflected, own.theta, own.last_theta)
        constants, rho = self._constants(view), self._rho(index, message, own.dual_rate)
        direct, reflected = (
            message.direct - own.direct,
            message.reflected - own.reflected,
        )  # the other stations' signals
        theta, h, aimed = _look_ahead(own, message.t, graph, b, a, direct + reflected, constants)

        # 1. γ and ξ
        fit = best_fit(signal(aimed), assumed_disturbance(a, constants), links.weights)

        # 2. W_b
        w = improve_precoder(self.w_step, index, links, h, own.w, own.last_w, aimed, fit, constants)
        own_direct = torch.bmm(links.direct, w)
        direct = direct + own_direct

        # 3. θ_b
        half_rho = rho * (0.5 * constants.rho)
        dual, spring = self._consensus(own, message.t, graph.ends[b], half_rho)
        theta, zeta = improve_phases(
            self.theta_step,
            index,
            own_cascade(links, w),
            theta,
            direct + reflected,
            fit,
            constants,
            self.curvature,
            spring,
        )
        theta = self._project(theta)

        # 4. λ
        t, dual_rate = _moved(message.t, graph.ends[b], theta - own.theta), rho * constants.dual_step
        dual = self._dual_step(dual, t, graph.ends[b], dual_rate)

        reflection = links.reflection(theta)
        own_reflected = torch.bmm(reflection, w)
        total = None if message.zeta is None else message.zeta + zeta.mean(1, keepdim=True)
        own = Station(
            links, w, theta, own.w, own.theta, reflection, own_direct, own_reflected, dual, dual_rate, half_rho
        )
        return own, Message(t, direct, reflected + own_reflected, message.rho, total)

    def _consensus(self, own: Station, t: Residuals, ends: Ends, half_rho: Tensor) -> tuple[Tensor, Spring]:
        """A_b^T λ brought up to date, and the terms of ρ and λ in step 3.

        The later end of an edge updates λ_e after its step, and the earlier end here, before its next step:
        t_e does not move in between, so their copies stay equal.
        """
        ahead, behind = (_total(t, edges, own.theta) for edges in ends)
        dual = torch.addcmul(own.dual, own.dual_rate, ahead) if self.dual == "round" else own.dual
        degree = sum(map(len, ends))
        neighbours = torch.add(behind - ahead, own.theta, alpha=degree)
        return dual, (degree * half_rho, torch.sub(half_rho * neighbours, dual, alpha=0.5))

    def _dual_step(self, dual: Tensor, t: Residuals, ends: Ends, rate: Tensor) -> Tensor:
        earlier, later = ends
        dual = torch.addcmul(dual, rate, _total(t, later, dual), value=-1)
        return torch.addcmul(dual, rate, _total(t, earlier, dual)) if self.dual == "printed" else dual

    def progress(self, state: Network) -> tuple[Tensor, Tensor]:
        message = state.message
        return sum_rate(message.direct + message.reflected, state.stations[0].links.weights), _residual(message)

    def extract(self, state: Network, ring: Ring) -> Design:
        """A surface has one setting, sgn(Σ_b θ_b). BS 0 rebuilds it from t and its own copy."""
        own, graph = state.stations[0].theta, _graph(self.graph, ring.size)
        mean = own + _offset(state.message.t, graph.offset(0, range(ring.size)), own)
        if self.bits and self.quantization == "project":
            mean = mean + 1e-3 * own  # Copies on a grid often tie; rounding error must not decide.
        design = Design.of(state.precoders(), self._project(unit(mean)), _residual(state.message), state.symbols)
        return design._replace(rho=2 * torch.cat([station.half_rho for station in state.stations], 1).mean(1))

    def _idle(self, channels: Channels, given: Given) -> Reasons:
        fixed = {} if isinstance(self.rho, str) else {"rho_scale": "it scales automatic rho, and rho is given"}
        return fixed | super()._idle(channels, given)

    def _check(self, channels: Channels, stations: int | None = None) -> None:
        super()._check(channels)
        if isinstance(self.rho, Tensor) and self.rho.is_cpu and not (self.rho > 0).all():
            raise InputError("rho must stay above 0: clamp it after each step, or learn its logarithm")
        _graph(self.graph, stations or channels.sizes.stations)  # A bad graph is refused even where no IRS needs it.

    def _rho(self, index: int, message: Message, like: Tensor) -> Tensor:
        if isinstance(self.rho, str):
            assert message.rho is not None
            return message.rho
        if isinstance(self.rho, Tensor):
            return self.rho.flatten()[: index + 1][-1].to(like).expand_as(like)
        schedule = self.rho if isinstance(self.rho, tuple) else (self.rho,)
        return torch.full_like(like, schedule[min(index, len(schedule) - 1)])


def _balance_duals(network: Network, a: Tensor, ring: Ring) -> Network:
    """The λ at which every BS feels the mean pull on θ, not its own. With λ = 0 the copies would leave a warm θ."""

    def add(_: int, own: Station, message: tuple[Tensor, Tensor]) -> tuple[Station, tuple[Tensor, Tensor]]:
        a, total = message
        fit = fit_at(a, own.links.weights)
        paths = own_cascade(own.links, own.w).scaled(fit.gain)
        dual = 2 * (paths.users * torch.bmm(fit.error(a).conj(), paths.beams)).sum(1)
        return own._replace(dual=dual), (a, total + dual)

    network = ring.circulate(add, network, (a, torch.zeros_like(network.stations[0].theta)))
    mean = network.message[1] / ring.size
    return ring.circulate(lambda _, own, mean: (own._replace(dual=own.dual - mean), mean), network, mean)


def _balanced(head: Station, message: Message, ceiling: Tensor) -> Tensor:
    """The ρ that steers the residual towards a share of BS 0's last move, by at most a factor 2 a round."""
    assert message.rho is not None
    move = _RESIDUAL_PER_MOVE**2 * abs2(head.theta - head.last_theta).mean(1)
    factor = ((_disagreement(message) + 1e-12) / (move + 1e-12)).pow(0.25).clamp(0.5, 2)
    return (message.rho * factor[:, None]).clamp(_LEAST_RHO * ceiling, ceiling)


def _look_ahead(
    own: Station, t: Residuals, graph: Graph, b: int, a: Tensor, others: Tensor, constants: Constants
) -> tuple[Tensor, Tensor, Tensor]:
    """The θ that the W step aims at, with its H_b and a. Only a learned solver looks beyond its copy as it stands."""
    if all(map(is_zero, (constants.theta_momentum, constants.follow_previous, constants.follow_mean))):
        return own.theta, own.links.direct + own.reflection, a
    previous = _offset(t, graph.offset(b, [(b - 1) % graph.size]), own.theta)
    mean = _offset(t, graph.offset(b, range(graph.size)), own.theta)
    drift = constants.theta_momentum * (own.theta - own.last_theta)
    theta = unit(own.theta + drift + constants.follow_previous * previous + constants.follow_mean * mean)
    h = own.links.channel(theta)
    return theta, h, torch.baddbmm(others, h, own.w)


def _moved(t: Residuals, ends: Ends, move: Tensor) -> Residuals:
    """t once a station's copy has moved."""
    moved, (earlier, later) = list(t), ends
    for e in earlier:
        moved[e] = t[e] + move
    for e in later:
        moved[e] = t[e] - move
    return tuple(moved)


def _total(t: Residuals, edges: list[int], like: Tensor) -> Tensor:
    return sum((t[e] for e in edges[1:]), t[edges[0]]) if edges else torch.zeros_like(like)


def _offset(t: Residuals, weights: dict[int, float], like: Tensor) -> Tensor:
    return sum((weight * t[e] for e, weight in weights.items()), torch.zeros_like(like))


def _disagreement(message: Message) -> Tensor:
    """The mean of |t|²."""
    if not message.t:
        return torch.zeros_like(message.direct[:, 0, 0].real)
    return abs2(torch.cat(message.t, 1)).mean(1)


def _residual(message: Message) -> Tensor:
    return _disagreement(message).detach().sqrt()
