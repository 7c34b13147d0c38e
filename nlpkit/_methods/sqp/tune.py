import os, types

T = types.SimpleNamespace(
    switch=1.0, narrow=0.9, restored=0.1, second=0.1, imbalance=10.0, dist=1e-3, harm=0.1, cap=1.0, keep=2.0,
    loose=0,
    reach=10.0,
    bend=1.0,
    shortest=1e-3,
    incons=0.1,
    radius=1.0,
    grow=4.0,
    funnel=1.0,
    damp=1,
    maxr=1e6,
    debug=0,
)
vars(T).update(eval("dict(%s)" % os.environ.get("TUNE", "")))
