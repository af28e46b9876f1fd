"""The Kalman filter's loop as machine code, for when its gain has not settled.

`loader` decides whether to use it, `leaps` feeds it, and `kernel` is the loop itself. Only
`kernel`, `regression` and `algebra` import Numba.
"""
