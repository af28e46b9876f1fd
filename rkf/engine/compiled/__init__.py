"""The Kalman filter's loop as machine code, for when its gain has not settled.

`loader` decides whether to use it, `batches` feeds it, and `kernel` is the loop itself. The
other files are parts of the kernel. They and it import Numba, so only `loader` may import them.
"""

from functools import partial

from rkf.support import moved

__getattr__ = partial(moved.attribute, __name__)
