"""The verdict: the only code that can say `OPTIMAL`, `INFEASIBLE` or `UNBOUNDED`.

A method proposes a point and its multipliers, and `judge.judge` decides what they are. It sees the
problem, the start and the proposal, and nothing that the method has learnt on the way.
`docs/success.md` states its rules as formulas.

| Module | Asks |
|---|---|
| `rounding` | How much of each value is rounding error? |
| `feasibility` | Does the point meet the constraints? |
| `stationarity` | Do the multipliers balance the gradient, and what is left to gain? |
| `plateaus` | Is a slope zero only because it has underflowed? |
| `refutation` | Do function values show a better point nearby? |
| `infinity` | Does the objective fall without limit? |

The derivatives that these rules read come from `evidence`, in the form that the problem allows.
"""
