"""Batched, differentiable beamforming for cell-free networks aided by intelligent reflecting surfaces.

__init__.pyi lists the whole public interface. Each name loads on first use, so that `torchcf --help` needs no torch.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
