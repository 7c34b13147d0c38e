import os, types
T = types.SimpleNamespace(debug=0, mem=10, diag=1., theta=0.1, rho=10., tau=0.25, metric=0., reach=100., omega=0.1, wolfe=0.9, keep=0., stray=1.)
vars(T).update(eval(f"dict({os.environ.get('ALT','')})"))
