"""The fast transforms that diagonalise a convolution."""

from jaxconv.transforms.public import antireflective, dct, dst, iantireflective, idct, idst

__all__ = ["antireflective", "dct", "dst", "iantireflective", "idct", "idst"]
