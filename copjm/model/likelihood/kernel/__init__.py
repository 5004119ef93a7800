"""The compiled pass over the quadrature nodes, and the arrays that it takes.

Matrices go through `layout` (with `inputs` and `lanes`) into the `records` that `integration` sums, by way of `slots`.
`rules`, `nodes` and `cliffs` say where the nodes are.
"""
