"""The solver: arrays in, a certified solution out.

Nothing here knows names, files or engines. `models.whitened_design` poses each method as a
`Problem`, and turns the `Solution` back into coefficients. docs/method.md is the account for users.

The problem
-----------
Every convex method is a case of

    minimise over v = (x, 1):   v'Bv  +  γ max_q Σ q_e f_e(v)  +  λ |Lv + Nc|₁

In CVaR anchor regression v'Bv is the residual variance within environments plus the ridge, f_e is
the squared mean residual of environment e, and the maximum is the CVaR of those squares.

Notation
--------
These letters mean the same in every module. A prime is a transpose.

    x       The unknowns: the slopes and the intercept, in whitened coordinates.
    v       The *point* (x, 1). Thanks to its last entry, a quadratic in x with linear and constant
            parts is a plain form v'Mv. M_xx is M without its last row and column, and (Mv)_x is
            Mv without its last entry.
    B       The *base*: the matrix of the part of the objective that nobody reweights.
    f_e     The *losses* f_e(v) = v'Q_e v, which are convex. There is usually one for each
            environment e. Most often they are squares (a_e'v)².
    w       The losses' weights in the data, which are positive and sum to 1.
    q       The weights that the *adversary* puts in their place. It picks the worst q from a convex
            set around w, and a q in that set is *allowed*. The maximum is the *penalty*.
    γ       The weight of the penalty.
    α       The share of w in the tail of a CVaR. It gives q_e the *cap* w_e/α. The *threshold* is
            the loss at which the tail begins.
    λ       The strength of the lasso, which most problems lack. L, N and c belong to it, and are
            explained at `problem.Lasso`.
    u       The lasso's dual variables, one for each feature.
    z, b    In the data's own units: a row's features followed by its target, and the slopes.

In shapes, `n_coords` is the length of v, `n_free` is that of x, `n_losses` is that of q, and
`n_features` is that of b.

Where to start
--------------
Read `problem` first, and then `certificate`, which derives the dual. Every algorithm ends by
handing its point to the certificate, so a fault in one makes a fit slow or makes it fail, but does
not make it wrong. After those, `core` shows which algorithm runs when.

    problem, losses, adversaries    What a problem and a solution consist of
    certificate                     The dual, and the bound on a point's error
    whitening, wide, wide_cholesky  From statistics to the solver's coordinates, and back
    core                            The entry point `solve`, and the limits γ = 0 and γ = ∞
    screening                       Thousands of losses, by solving for those near the threshold
    direct                          The choice between the next two, and their starting points
    active_set                      Exact and quick, for the CVaR of squares
    interior, dual, newton          The interior-point method, which takes any problem
    cutting                         More losses than fit in memory, by cutting planes
    references                      What maximin and minimax regret subtract from each risk
    debiased, descent, criteria     The objectives that are not convex, and their local optima
    coverage                        The smallest γ whose robustness set holds a shift
    linear_algebra                  The factorisations that the others share

A fit in a grid takes under a millisecond, and most of that is the overhead of NumPy calls on small
arrays. So one more call or copy in an inner loop is a cost that can be measured.
"""
