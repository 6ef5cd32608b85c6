"""Small tensor helpers, and maps over nested records of tensors that share a leading draw axis."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchcf.errors import InputError

T = TypeVar("T")
P = ParamSpec("P")

DTYPES = {"single": torch.complex64, "double": torch.complex128}

NEGLIGIBLE = 1e-18
"""Guards divisions by a dead link's gain. Only for normalised units, where noise and power are 1."""


_MOST_EIGH = 16_384
"""Matrices in one call. CUDA's batched solver fails above about 32,000."""
_TINY = 4096
"""Multiplications below which one product costs less elementwise than through BLAS."""
_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples, modulo 1, never repeat."""
_HOST_MAY_WAIT = ContextVar("host_may_wait", default=False)


def abs2(z: Tensor) -> Tensor:
    """|z|², with a finite gradient at 0."""
    return (z * z.conj_physical()).real


def energy(matrix: Tensor) -> Tensor:
    """The squared Frobenius norm over the last two axes, which are kept with length 1."""
    return abs2(matrix).sum((-2, -1), keepdim=True)


def product(a: Tensor, b: Tensor) -> Tensor:
    """`torch.bmm`. BLAS shares even one tiny product among its threads, which then spin and slow all that follows."""
    if a.shape[0] == 1 and a.is_cpu and a.numel() * b.shape[2] <= _TINY:
        return (a.unsqueeze(3) * b).sum(2)
    return torch.bmm(a, b)


def multiply(a: Tensor, b: Tensor) -> Tensor:
    """a @ b for stacks (S,F,·,·), without the bookkeeping that broadcasting costs."""
    return torch.bmm(a.flatten(0, 1), b.flatten(0, 1)).view(*a.shape[:3], b.shape[3])


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, in parts off the CPU."""
    count = matrices.shape[:-2].numel()
    if matrices.is_cpu or count <= _MOST_EIGH:
        return torch.linalg.eigh(matrices)
    values, vectors = zip(*map(torch.linalg.eigh, matrices.flatten(0, -3).split(_MOST_EIGH)), strict=True)
    return torch.cat(values).view(matrices.shape[:-1]), torch.cat(vectors).reshape(matrices.shape)


def phasor(angle: Tensor) -> Tensor:
    return torch.complex(angle.cos(), angle.sin())


def unit(z: Tensor) -> Tensor:
    """z/|z|, and 1 where z is 0, so that the result is always a phase."""
    return (z + z.logical_not()).sgn()


def to_double(x: Tensor) -> Tensor:
    """`x` in double precision. Small ill-conditioned systems need it."""
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


def on_device(values: Any, like: Tensor) -> Tensor:
    """Numbers or a tensor, in double precision on the device of `like`. The host does not wait for the copy."""
    tensor = values.double() if isinstance(values, Tensor) else torch.tensor(values, dtype=torch.float64, device="cpu")
    return tensor.to(like.device, non_blocking=not like.is_cpu)


def on_the_cpu(function: Callable[P, T]) -> Callable[P, T]:
    """The function, with the CPU as torch's default device while it runs."""

    @functools.wraps(function)
    def there(*arguments: P.args, **options: P.kwargs) -> T:
        # Inside `torch.device`, every call of torch passes through Python, so it is entered only where it is needed.
        with nullcontext() if torch.empty(0).is_cpu else torch.device("cpu"):
            return function(*arguments, **options)

    return there


def uniform(*shape: int, source: torch.Generator) -> Tensor:
    """In [0, 1), on the CPU. A seed gives the same numbers whatever torch's default device and dtype are."""
    return torch.rand(shape, generator=source, dtype=torch.float32, device="cpu")


def gaussian(shape: tuple[int, ...], source: torch.Generator) -> Tensor:
    """Likewise, circular complex numbers of power 1, in double precision."""
    return torch.randn(shape, generator=source, dtype=torch.complex64, device="cpu").to(torch.complex128)


def normal(*shape: int, source: torch.Generator) -> Tensor:
    """Like `uniform`, but standard normal, and for weights: they take torch's default device and dtype."""
    drawn = torch.randn(shape, generator=source, dtype=torch.float32, device="cpu")
    return drawn.to(torch.get_default_device(), torch.get_default_dtype())


def irregular(like: Tensor) -> Tensor:
    """Numbers in ±½ with no pattern, shaped as one draw of `like`. They are the same on every device."""
    counts = torch.arange(1, like[0].numel() + 1, dtype=like.dtype, device=like.device)
    return ((counts.square() * _GOLDEN).frac() - 0.5).view(like.shape[1:])


def inside_transform() -> bool:
    """Whether a `torch.func` transform is under way. It allows no new leaf that requires a gradient."""
    try:
        torch.empty((), device="meta").requires_grad_()
    except RuntimeError:
        return True
    return False


def has_tangent(x: Tensor) -> bool:
    return forward_ad.unpack_dual(x).tangent is not None


def linearize(function: Callable[[Tensor], Tensor], x: Tensor, what: str) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """`function(x)`, and its vector-Jacobian product. It works in any grad mode, and is differentiable in that mode."""

    def checked(x: Tensor) -> Tensor:
        y = function(x)
        if not isinstance(y, Tensor) or not y.requires_grad:
            raise InputError(f"{what} is not differentiable: compute it with torch, from the tensor that it is given")
        return y

    if inside_transform():
        y, product = torch.func.vjp(checked, x)[:2]
        return y, lambda direction: product(direction.to(y.dtype))[0]
    tangent = has_tangent(x)
    with torch.inference_mode(False), torch.enable_grad():
        own = x.clone().requires_grad_()
        y = checked(own)

    def times(direction: Tensor) -> Tensor:
        further = torch.is_grad_enabled()
        with torch.inference_mode(False):
            return torch.autograd.grad(y, own, direction.to(y.dtype), retain_graph=True, create_graph=further)[0]

    return y if tangent or torch.is_grad_enabled() else y.detach(), times


def differentiate(
    function: Callable[[Tensor], Tensor], x: Tensor, direction: Tensor | None, what: str
) -> tuple[Tensor, Tensor]:
    """`function(x)`, and the gradient of its product with `direction`, or of its sum."""
    y, times = linearize(function, x, what)
    gradient = times(torch.ones_like(y) if direction is None else direction)
    if x.requires_grad or not y.requires_grad or inside_transform() or has_tangent(gradient) or has_tangent(y):
        return y, gradient
    # Where the copy of x that was differentiated is the only leaf, nothing that the caller has needs a gradient.
    return (y.detach(), gradient.detach()) if _leaf_count(y, gradient) <= 1 else (y, gradient)


def _leaf_count(*results: Tensor) -> int:
    seen, waiting = set(), [x.grad_fn for x in results]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return sum(hasattr(node, "variable") for node in seen)


def generator(*keys: int) -> torch.Generator:
    """A CPU generator whose stream is independent of that of any other tuple of keys."""
    seed = np.random.SeedSequence(keys[0], spawn_key=keys[1:]).generate_state(1)[0]
    return torch.Generator().manual_seed(int(seed))


def unheard_of_seed(*keys: int) -> int:
    """For training draws. It is above 2^62, so that it is never a seed that someone picks for an experiment."""
    return 2**62 + int(torch.randint(2**62, (), generator=generator(*keys), device="cpu"))


def tree_map(function: Callable[..., Tensor], tree: T, *others: T) -> T:
    """Apply `function` to matching tensors of nested tuples and dataclasses. Other leaves pass through."""
    first: Any = tree
    if isinstance(first, Tensor):
        mapped: Any = function(first, *others)
    elif isinstance(first, tuple):
        parts = [tree_map(function, *group) for group in zip(first, *others, strict=True)]
        mapped = type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
    elif first is not None and dataclasses.is_dataclass(first):
        names = [field.name for field in dataclasses.fields(first)]
        fields = {n: tree_map(function, *(getattr(t, n) for t in (first, *others))) for n in names}
        mapped = first.__class__(**fields)
    else:
        mapped = first
    return mapped


def leaves(tree: Any) -> list[Tensor]:
    """The tensors of nested tuples, in order."""
    if isinstance(tree, tuple):
        return [leaf for part in tree for leaf in leaves(part)]
    return [tree] if isinstance(tree, Tensor) else []


def take(tree: T, draws: Tensor) -> T:
    """The draws with the given indices."""
    return tree_map(lambda x: x.index_select(0, draws), tree)


def put(tree: T, draws: Tensor, part: T) -> T:
    """The inverse of `take`: the record with those draws replaced."""
    return tree_map(lambda whole, some: whole.index_copy(0, draws, some), tree, part)


def join(trees: Sequence[T]) -> T:
    """The draws of several records, one after another."""
    return trees[0] if len(trees) == 1 else tree_map(lambda *xs: torch.cat(xs), *trees)


def repeated(x: Tensor, count: int) -> Tensor:
    """`x` with each entry of its first axis repeated, so that there are `count`. A single entry is not copied."""
    return x.expand(count, *x.shape[1:]) if len(x) in (1, count) else x.repeat_interleave(count // len(x), 0)


def over_drops(values: Tensor, realizations: int) -> Tensor:
    """The mean (drops,…) of values (S,…) over the realizations of each drop."""
    return values.unflatten(0, (-1, realizations)).mean(1)


def known(condition: Tensor) -> bool | None:
    """The truth that all draws of a condition (S) share, if any, where reading is free: on the CPU, outside autograd.

    A small batch is bound by the number of operations, so it pays to leave out the branch that no draw takes.
    """
    alone = condition.shape[0] == 1 and not torch.is_grad_enabled()
    if not (condition.is_cpu and (alone or torch.is_inference_mode_enabled())):
        return None
    answers = condition.tolist()
    return True if all(answers) else None if any(answers) else False


class _Anywhere(torch.autograd.Function):
    """Flags that the host can read even under the `vmap` of `jacrev`, where they count for any of its rows."""

    @staticmethod
    def forward(flags: Tensor) -> Tensor:
        return flags.clone()

    @staticmethod
    def setup_context(*_: Any) -> None:
        pass

    @staticmethod
    def vmap(_: Any, axes: tuple[int], flags: Tensor) -> tuple[Tensor, None]:
        return _Anywhere.apply(flags.any(axes[0])), None


def readable(flags: Tensor) -> Tensor:
    try:
        answer = _Anywhere.apply(flags)
        bool(answer.any())
    except RuntimeError as error:  # The older batching of `vectorize` and `is_grads_batched` has no such rule.
        raise InputError("this gradient cannot be batched by vectorize=True: use torch.func.jacrev instead") from error
    return answer


def may_stop(done: Tensor) -> bool:
    """Whether an inner loop has nothing left to do. Off the CPU it runs on, unless the host is allowed to wait."""
    return (done.is_cpu or (_HOST_MAY_WAIT.get() and not done.is_meta)) and bool(done.all())


@contextmanager
def host_may_wait(allowed: bool) -> Iterator[None]:
    """Lets `may_stop` read values on any device. A run with a tolerance reads one in every round anyway."""
    token = _HOST_MAY_WAIT.set(allowed)
    try:
        yield
    finally:
        _HOST_MAY_WAIT.reset(token)


def choose(condition: Tensor, chosen: T, otherwise: T) -> T:
    """Draw by draw, `chosen` where `condition` (S) holds."""
    if (answer := known(condition)) is not None:
        return chosen if answer else otherwise
    return tree_map(
        lambda x, y: x if x is y else x.where(condition.view(-1, *[1] * (x.ndim - 1)), y), chosen, otherwise
    )
