"""The statistics, as functions from tensors to tensors on flat batches of float64.

The model is the stochastic heteroskedastic process, or SHP: y(x) = g(x)ᵀβ + σ exp(h(x)) Z(x). Z is a stationary
Gaussian process, and the log volatility is h = τα/2, where the latent α is another and τ is its amplitude. With no
latent, h = 0 and it is universal kriging. A member is one independent data set of a batch.

The folders follow the data, and each imports only from those above it:

    problem/      what is to be fitted: the observations, the layout of θ and the structure
    solvers/      how a correlation matrix is factorised
    likelihood/   the `Problem`, the latent's density, and the objectives for θ
    fit/          the search for θ, and draws of θ and of the latent
    predict/      from draws to predictive distributions

The symbols are:

    B   members                          n, d   runs and inputs
    K   values of θ, over all members    p      trend terms; c = p + 1 columns, the trend's and then y
    S   latent draws for each θ          J      knots
    D   draws for each member            P      entries of θ
    m   new points                       E      separate sets of new points; M = Em
    b   the members of one piece         C      samples
    ν   degrees of freedom, n − p        F      free entries of θ

    θ   [K, P]      the hyperparameters, without bounds: those of the correlations, the nugget and τ
    R   [K, n, n]   correlation of Z at the runs, nugget included; R = LLᵀ and Q = R⁻¹
    v   [K, S, J]   whitened latent, N(0, I) a priori
    A   [K, J, n]   loading: h = vA at the runs
    e   [K, S, n]   exp(−h)
    U   [K, S, c, n]  the columns times e, made orthonormal under Q; the last is the unit residual
    e₀  [K, S, M]   exp(+h) at new points

A letter inside square brackets is always a size. In a formula, as in the papers, S is the residual sum of squares, M
the trend's Gram matrix, and F the expected information.

Runs are always the last dimension, where elementwise work vectorises.
"""
