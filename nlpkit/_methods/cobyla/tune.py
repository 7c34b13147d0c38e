from types import SimpleNamespace
T = SimpleNamespace(K=2.0, ridge=1e-4, size=0.5, decay=0.7, lgood=0.5, R=4.0, far=2.1, flat=0.1, geo=0.5, tilt=0.3, pen=2.0, penfloor=0.01, soc=1.0, soc2=1.0, power=2.0, most=1.0, debug=False, a=0.0, b=0.0)
