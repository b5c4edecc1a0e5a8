"""Undo blur in signals, photographs and volumes, and get the edges right.

The names of `__init__.pyi` load on first use, so that `jaxconv --help` does not import JAX.
"""

import lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
