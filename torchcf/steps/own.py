"""A user's own module in the place of one of our steps."""

from typing import Any

from torch import Tensor, nn

from torchcf.errors import InputError


def step_or(name: str, given: Any, ours: nn.Module) -> nn.Module:
    """The module for the option `name`."""
    if given is not None and not isinstance(given, nn.Module):
        raise InputError(f"{name} is {given!r:.60}, but must be an nn.Module such as {type(ours).__name__}()")
    return ours if given is None else given


def is_ours(step: object) -> bool:
    return type(step).__module__.startswith("torchcf.")


def runs_our_code(part: object) -> bool:
    """Whether a module, a surface or an objective holds no class, function or hook of a user's."""
    own = vars(part)
    if own.get("_forward_hooks") or own.get("_forward_pre_hooks") or any(map(callable, own.values())):
        return False
    return is_ours(part) or type(part) is nn.ParameterDict


def stepped(step: nn.Module, present: Tensor, view: Any) -> Tensor:
    """`step(present, view)`, once it is seen to be a next value for `present`."""
    new = step(present, view)
    if not isinstance(new, Tensor) or new.shape != present.shape or new.is_complex() != present.is_complex():
        found = f"{new.dtype} {tuple(new.shape)}" if isinstance(new, Tensor) else type(new).__name__
        wanted = f"{present.dtype} {tuple(present.shape)}"
        raise InputError(f"the step {type(step).__name__} returned {found}, but must return {wanted}, as it is given")
    return new.to(present.dtype)
