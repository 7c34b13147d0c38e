from types import SimpleNamespace
T = SimpleNamespace(curve=1.0, cap1=1e3, R=4.0, grow=2.0, most=1.0, far=2.1, flat=0.1, geo=0.5, shrink=0.1, forget=0.0, hurt=2.0, pen=2.0, penfloor=0.01, soc=0.0, power=2.0, short=0.5, kkt=1.0, debug=False, good=0.7, a=0.0, b=0.0, c=0.0)
