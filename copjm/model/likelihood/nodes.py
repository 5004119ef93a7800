"""Where the quadrature nodes sit.

They are kept relative to f(b | y), so they follow the parameters, and after each pass they move onto the posterior.
Every factor is upper triangular, so only the intercept varies along the first axis.
"""

from copjm.model.arrays import Floats
from copjm.model.compiled import step
from copjm.model.likelihood.records import Nodes, Output, Work
from copjm.model.parameters import ParameterIndex
from copjm.model.simd.lanes import LaneArray, every_lane, maximum, minimum, sqrt

_MOST_CHANGE = 4.0  # in a variance from one pass to the next: nodes that miss the posterior misjudge its spread


@step
def triangle_place(index: ParameterIndex, row: int, column: int) -> int:
    """Of T's entry in theta. A diagonal D has only those with column = row."""
    return index.covariance + (0 if index.diagonal else row * (row + 1) // 2) + column


@step
def first_column(index: ParameterIndex, row: int) -> int:
    """Of the entries that theta has for this row of T."""
    return row if index.diagonal else 0


@step
def _compose(outer: LaneArray, inner: LaneArray, result: LaneArray) -> None:
    q = len(outer)
    for row in range(q):
        for column in range(q + 1):
            total = outer[row, q] if column == q else every_lane(0.0, outer)
            for k in range(row, q):
                total += outer[row, k] * inner[k, column]
            result[row, column] = total


@step
def place_nodes(block: int, theta: Floats, index: ParameterIndex, nodes: Nodes, work: Work) -> None:
    q, root, conditional = index.effects, work.square, work.affine
    for row in range(q):  # the Cholesky factor of the precision of b given y
        for column in range(row + 1):
            entry = work.zz[row, column] * work.precision[q]
            for k in range(row, q):
                if column < first_column(index, k):
                    continue
                left = 1.0 if k == row else theta[triangle_place(index, k, row)]
                right = 1.0 if k == column else theta[triangle_place(index, k, column)]
                entry += work.precision[k] * (left * right)
            for k in range(column):
                entry -= root[row, k] * root[column, k]
            root[row, column] = sqrt(entry) if row == column else entry / root[column, column]
    for column in range(q):  # its inverse, transposed
        for row in range(q - 1, -1, -1):
            entry = every_lane(1.0 if row == column else 0.0, work.b)
            for k in range(row + 1, q):
                entry -= root[k, row] * conditional[k, column]
            conditional[row, column] = entry / root[row, row]
    for row in range(q):
        mean = every_lane(0.0, work.b)
        for k in range(q):
            for column in range(q):
                mean += conditional[row, k] * conditional[column, k] * work.zz[column, q]
        conditional[row, q] = mean * work.precision[q]
    _compose(conditional, nodes.anchor[block], nodes.placed[block])


@step
def adapt_nodes(block: int, nodes: Nodes, work: Work, output: Output) -> None:
    """From the weighted moments of the standard nodes: the posterior of b, and the next anchor."""
    q, moments, spread, change = len(work.b), work.moments, work.square, work.affine
    for row in range(q):
        change[row, q] = moments[row, q] / moments[q, q]
    for row in range(q):
        for column in range(row, q):
            spread[row, column] = moments[row, column] / moments[q, q] - change[row, q] * change[column, q]
            spread[column, row] = spread[row, column]

    placed = nodes.placed[block]
    for row in range(q):
        mean = placed[row, q]
        for column in range(q):
            mean += placed[row, column] * change[column, q]
            covariance = every_lane(0.0, work.b)
            for left in range(row, q):
                for right in range(column, q):
                    covariance += placed[row, left] * spread[left, right] * placed[column, right]
            output.posterior[block, row, column] = covariance
        output.posterior[block, row, q] = mean

    for column in range(q - 1, -1, -1):  # a Cholesky factor, from the last column back
        for row in range(q - 1, -1, -1):
            entry = spread[row, column]
            for k in range(column + 1, q):
                entry -= change[row, k] * change[column, k]
            if row > column:
                change[row, column] = 0.0
            elif row == column:
                change[row, column] = sqrt(minimum(maximum(entry, 1 / _MOST_CHANGE), _MOST_CHANGE))
            else:
                change[row, column] = entry / change[column, column]
    _compose(nodes.anchor[block], change, nodes.adapted[block])
