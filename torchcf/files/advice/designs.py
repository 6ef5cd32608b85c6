"""Hints for a design that scores clearly better when it is read in another way."""

from torch import Tensor

from torchcf.files.designs import Coefficients, DesignFile
from torchcf.model.audit import broken_constraints
from torchcf.model.objectives import SumRate
from torchcf.model.scores import score_design
from torchcf.model.surfaces import Surface

_SUSPICIOUS = 1.01
"""Gain in sum-rate from which another reading is suggested. An optimised design loses when it is misread, so a gain
beyond rounding suggests that its author used the other convention."""
_OTHER_CHANNEL = 1.25
"""The same for the conjugate channel. Precoders for the wrong channel lose far more, and chance gains less."""


def hints(design: DesignFile, w: Tensor, coefficients: Coefficients, surface: Surface) -> list[str]:
    """What to say if someone else's design scores clearly better when it is read in another way."""

    def rate(w: Tensor) -> float:
        return score_design(design.channels, w, coefficients.phi, surface, SumRate()).sum_rate.mean().item()

    others = {
        order: rate(x)
        for order, x in design.other_precoders()
        if not broken_constraints(design.channels, x, None, surface, None)
    }
    found = [_conjugate_hint(design, w, coefficients, surface), _channel_hint(design, w, coefficients.phi, surface)]
    if others and others[best := max(others, key=others.__getitem__)] > _SUSPICIOUS * rate(w):
        found.append(f"w also fits another order: --axes w={best} gives {others[best]:.4f}")
    return list(filter(None, found))


def _conjugate_hint(design: DesignFile, w: Tensor, coefficients: Coefficients, surface: Surface) -> str:
    """What to say if someone else's design scores clearly better with its coefficients conjugated."""
    phi, source, key = coefficients
    if phi is None or design.file.version:
        return ""
    rate, other = (score_design(design.channels, w, x, surface, SumRate()).sum_rate.mean() for x in (phi, phi.conj()))
    if not other > _SUSPICIOUS * rate:
        return ""
    if source == "formula":
        return f"conj({key}) gives {other:.4f}. See that the formula has {key} as your own code does"
    flag, meaning = ("phi", "the reflection coefficients") if source == "theta" else ("theta", "their conjugates")
    return f"conj({key}) gives {other:.4f}. If {key} holds {meaning}, add --key {flag}={key.replace(' and ', ',')}"


def _channel_hint(design: DesignFile, w: Tensor, phi: Tensor | None, surface: Surface) -> str:
    """What to say if the design scores clearly better on the conjugate channel, as one made for y = Hx does."""
    channels = design.channels
    if design.file.version:
        return ""

    def rate(links: tuple[str, ...], phi: Tensor | None) -> float:
        conjugated = channels.replace(**{name: getattr(channels, name).conj_physical() for name in links})
        return score_design(conjugated, w, phi, surface, SumRate()).sum_rate.mean().item()

    choices: list[tuple[str, ...]] = [("direct",)]
    if phi is not None and channels.cascaded is None:
        choices += [("direct", "irs_ue"), ("direct", "irs_ue", "bs_irs")]
    rates = {links: rate(links, phi) for links in choices}
    best = max(rates, key=rates.__getitem__)
    # Conjugating φ alone has a hint of its own.
    if not rates[best] > _OTHER_CHANNEL * max(rate((), phi), 0 if phi is None else rate((), phi.conj())):
        return ""
    mend = "see to its conjugates" if design.formula else "if your code has y = H*w, say so with --formula H"
    return (
        f"the conjugate channel gives {rates[best]:.4f}, with conj() of {' and '.join(best)}. "
        f"The formula says what the file holds: {mend}"
    )
