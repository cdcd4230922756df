"""Search, bag and track deep forecasting models.

The names in `__init__.pyi` are the public interface; the modules beneath are private. Each loads when it is
first used.
"""

import lazy_loader

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
# `list` is public too, but a star import must not hide the built-in.
__all__ = [name for name in _names if name != "list"]
