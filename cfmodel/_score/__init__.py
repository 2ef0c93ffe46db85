"""The tools of Sugasawa and Zhao's paper, in its order.

1. The identities from a score to posterior moments belong to each family: `score` and `moved`.
2. `basis`: the functions in which the score is expanded.
3. `hyvarinen`: the score-matching loss in that basis, and the choice of h and λ.
4. `ridge`: its solution, and the closed form for leaving a unit out.
5. `mgf_intervals`: a distribution that matches the fitted MGF.
"""
