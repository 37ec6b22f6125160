"""One fixed Bass curve a creator, fitted as a hierarchical model.

`shape` tests cheaply whether a curve is worth fitting.
`blocks` joins rows, `evidence` reduces them to four numbers a creator, and `prior` says what
creators share. `posterior` finds the mode, `fit` alternates these steps, and `draws` and `mixing`
sample the posterior. `whole_curve` is the textbook's least squares, and `predictor` the forecast.
"""
