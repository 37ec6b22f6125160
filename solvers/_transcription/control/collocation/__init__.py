"""Direct collocation of a `ControlProblem`, solved by an interior-point method.

`program` states the nonlinear programme on one mesh, in the units of `scaling`. `interior_point`
solves it, with the step of `newton`. `rounds` repeats that while `errors` moves the nodes, until
`assessment` is content.
"""
