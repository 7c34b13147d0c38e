"""Having XLA compile a whole solve into one CPU kernel, where `machine` cannot be used.

XLA's CPU runtime dispatches every fused operation separately, which costs far more than the
arithmetic of a small problem. It can also emit a call, loops and branches included, as a single
native function, and does so by itself for tiny loops. We ask for that for the whole solve. The
request is a hint with no promise of stability, so whatever it cannot take is compiled as usual.
"""
