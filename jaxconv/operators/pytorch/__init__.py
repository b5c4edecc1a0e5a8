"""JAX functions for PyTorch's autograd, and PyTorch functions for JAX's."""

from jaxconv.operators.pytorch.autograd import as_torch
from jaxconv.operators.pytorch.callbacks import from_torch

__all__ = ["as_torch", "from_torch"]
