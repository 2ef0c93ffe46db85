"""The tools of Sugasawa and Zhao's paper, in its order.

1. `tweedie`: the identities from a score to posterior moments, in each family.
2. `basis`: the functions in which the score is expanded.
3. `hyvarinen`: the score-matching loss in that basis, its solution, and the choice of h and λ.
4. `mgf_intervals`: a distribution that matches the fitted MGF.
"""
