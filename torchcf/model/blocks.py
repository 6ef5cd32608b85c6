"""Block-diagonal matrices, held as their blocks (…,K,rows,columns): one block a user.

On a narrow network every block is one number, and each function then takes the elementwise short cut.
"""

import torch
from torch import Tensor

from torchcf.tensors import NEGLIGIBLE, abs2, eigh


def diagonal_blocks(matrix: Tensor, count: int) -> Tensor:
    """The `count` blocks on the diagonal of a matrix."""
    *batch, rows, columns = matrix.shape
    if rows == columns == count:
        return matrix.diagonal(0, -2, -1).view(*batch, count, 1, 1)
    return matrix.reshape(*batch, count, rows // count, count, columns // count).diagonal(0, -4, -2).movedim(-1, -3)


def blocks_times(blocks: Tensor, matrix: Tensor) -> Tensor:
    """diag(blocks) @ matrix."""
    if blocks.shape[-2:] == (1, 1):
        return blocks.squeeze(-1) * matrix
    return (blocks @ matrix.unflatten(-2, (blocks.shape[-3], -1))).flatten(-3, -2)


def times_blocks(matrix: Tensor, blocks: Tensor) -> Tensor:
    """matrix @ diag(blocks)."""
    if blocks.shape[-2:] == (1, 1):
        return matrix * blocks.view(*blocks.shape[:-3], 1, -1)
    return blocks_times(blocks.mT, matrix.mT).mT


def inverse_root(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """For positive definite blocks A: a factor Z with Z Z^H = A^-1, and ln det Z (…,K)."""
    if blocks.shape[-1] == 1:
        root = blocks.real.rsqrt()
        return root, root.log().flatten(-3)
    lower = torch.linalg.cholesky_ex(blocks).L
    root = torch.linalg.solve_triangular(lower.mH, identity(blocks), upper=True)
    return root, -lower.diagonal(0, -2, -1).real.log().sum(-1)


def leading_directions(blocks: Tensor, count: int) -> Tensor:
    """The eigenvectors of the `count` largest eigenvalues of Hermitian blocks, or I where all are wanted."""
    if count == blocks.shape[-1]:
        return identity(blocks).expand_as(blocks)
    return eigh(blocks.nan_to_num(0, 0, 0))[1][..., -count:]


def orthonormal(columns: Tensor) -> Tensor:
    """The Q of a QR factorisation whose R has a positive diagonal, by Gram-Schmidt. CUDA's QR loops over a batch."""
    basis = columns[..., :0]
    for column in columns.split(1, -1):
        for _ in range(2 * bool(basis.shape[-1])):  # A second pass removes what rounding left of the first.
            column = column - basis @ (basis.mH @ column)
        basis = torch.cat([basis, column * (abs2(column).sum(-2, keepdim=True) + NEGLIGIBLE**8).rsqrt()], -1)
    return basis


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
