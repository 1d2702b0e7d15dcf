"""Integrating out one factor's effects, level by level, on an even grid.

A level's effects are L z, with z standard normal in one or two dimensions. The grid spreads from
the mode of z until the integrand has died away, so it follows a skewed posterior too. The
trapezoid rule's error on such an integrand falls exponentially as the step shrinks.
"""

import math

import numpy as np

from benchmarks.stress.likelihoods import compiled, own_derivatives, row_terms

_MOST_NODES = 6000  # For one level. Past this the integral is NaN.
_OWN_COST = 6  # The row likelihoods that the derivatives in a row's own numbers take.
_FALL = 12.0  # The grid ends where the log integrand is this far down, plus the log precision.


@compiled
def _terms(likelihood, rows, i, eta):
    return row_terms(likelihood, rows[i, 0], rows[i, 1], eta, rows[i, 5], rows[i, 6])


@compiled
def _add_own(likelihood, rows, i, grid, directions, powers, own_moves, scores, hessian):
    """Add what row i's two own numbers contribute to the nodes' scores and to the mean Hessian."""
    (nodes, chances, count), crossed, second = grid, np.zeros((2, 3)), np.zeros((2, 2))
    for k in range(count):
        eta = rows[i, 2] + rows[i, 3] * nodes[1, k] + rows[i, 4] * nodes[2, k]
        found = own_derivatives(likelihood, rows[i, 0], rows[i, 1], eta, rows[i, 5], rows[i, 6])
        for j in range(len(powers)):
            scores[j, k] += own_moves[j, 0] * found[0] + own_moves[j, 1] * found[1]
        for a in range(3):
            crossed[0, a] += chances[k] * nodes[a, k] * found[2]
            crossed[1, a] += chances[k] * nodes[a, k] * found[3]
        second[0, 0] += chances[k] * found[4]
        second[1, 1] += chances[k] * found[5]
        second[0, 1] = second[1, 0] = second[0, 1] + chances[k] * found[6]
    for j in range(len(powers)):
        for a in range(2):
            for m in range(len(powers) if own_moves[j, a] else 0):
                with_eta = own_moves[j, a] * crossed[a, powers[m]] * directions[m]
                hessian[m, j] += with_eta
                with_own = second[a, 0] * own_moves[m, 0] + second[a, 1] * own_moves[m, 1]
                hessian[j, m] += with_eta + own_moves[j, a] * with_own


@compiled
def _mode(likelihood, rows, mode):
    """Move ``mode`` to that of z by Newton's method, and return the precision there."""
    best, step0, step1 = -np.inf, 0.0, 0.0
    p00, p01, p11 = 1.0, 0.0, 1.0
    for _ in range(300):
        z0, z1 = mode[0] + step0, mode[1] + step1
        value, g0, g1, h00, h01, h11 = -0.5 * (z0 * z0 + z1 * z1), -z0, -z1, 1.0, 0.0, 1.0
        for i in range(len(rows)):
            a, b = rows[i, 3], rows[i, 4]
            own = _terms(likelihood, rows, i, rows[i, 2] + a * z0 + b * z1)
            weight = max(own[2], 0.0)  # An inflated zero's may be negative.
            value, g0, g1 = value + own[0], g0 + a * own[1], g1 + b * own[1]
            h00, h01, h11 = h00 + a * a * weight, h01 + a * b * weight, h11 + b * b * weight
        if not value >= best:
            step0, step1 = step0 / 2, step1 / 2
            continue
        best, mode[0], mode[1], p00, p01, p11 = value, z0, z1, h00, h01, h11
        determinant = max(p00 * p11 - p01 * p01, 1.0)
        step0, step1 = (p11 * g0 - p01 * g1) / determinant, (p00 * g1 - p01 * g0) / determinant
        if step0 * g0 + step1 * g1 < 0.1:
            break
    return p00, p01, p11


@compiled
def _lay_grid(likelihood, rows, mode, width, fineness, longest, nodes, logs, slopes, weights):
    """Fill the last four arguments, and return the number of nodes and the log of a cell's area.
    The grid is made of lines along z0, each of which is walked both ways from its best node."""
    p00, p01, p11 = _mode(likelihood, rows, mode)
    shear, left = -p01 / p00, max(p11 - p01 * p01 / p00, 1.0)
    reach0 = reach1 = 1e-300
    for i in range(len(rows)):
        reach0 += rows[i, 3] ** 2 / len(rows)
        reach1 += (rows[i, 4] + shear * rows[i, 3]) ** 2 / len(rows)
    step0 = fineness * min(1 / math.sqrt(p00), longest / math.sqrt(reach0))
    step1 = fineness * min(1 / math.sqrt(left), longest / math.sqrt(reach1)) if width == 2 else 1.0
    fall, top, count = _FALL / fineness + math.log(p00 * left), -np.inf, 0
    for across in range(1, -2 * width + 1, -2):
        line, centre = min(across, 0), 0
        while True:
            highest, first = -np.inf, centre
            for along in (1, -1):
                place, last = first + min(along, 0), highest
                while True:
                    if count == len(logs):
                        return 0, np.nan
                    z0 = mode[0] + place * step0 + shear * line * step1
                    z1 = mode[1] + line * step1
                    value = -0.5 * (z0 * z0 + z1 * z1)
                    for i in range(len(rows)):
                        eta = rows[i, 2] + rows[i, 3] * z0 + rows[i, 4] * z1
                        own, slopes[i, count], weights[i, count] = _terms(likelihood, rows, i, eta)
                        value += own
                    nodes[1, count], nodes[2, count], logs[count] = z0, z1, value
                    count += 1
                    if value > highest:
                        highest, centre, top = value, place, max(top, value)
                    if value < top - fall and value < last:
                        break
                    place, last = place + along, value
            if width == 1 or highest < top - fall:
                break
            line += across
    return count, math.log(step0 * step1)


@compiled
def integrate(
    likelihood, starts, rows, modes, width, fineness, longest, directions, powers, own_moves
):
    """The log-likelihood with the factor integrated out, and its derivatives.

    ``rows`` is sorted by level, and its columns are y, the trials, the rest of the predictor,
    the predictor's derivatives in z0 and z1, and the row's two own numbers. Parameter j moves row
    i's predictor by ``directions[i, j]`` times 1, z0 or z1, as ``powers[j]`` is 0, 1 or 2, and its
    own numbers by ``own_moves[i, j]`` if there are any. ``modes`` is updated.

    Returns the value, its derivative in each row's predictor, its gradient and Hessian in the
    parameters (by Louis's formula), and the number of row likelihoods that were computed.
    """
    size, largest = len(powers), np.max(starts[1:] - starts[:-1])
    room = _MOST_NODES if width == 2 else _MOST_NODES // 10
    nodes, logs, scores = np.ones((3, room)), np.empty(room), np.empty((size, room))
    slopes, weights = np.empty((largest, room)), np.empty((largest, room))
    by_row, gradient, hessian = np.zeros(len(rows)), np.zeros(size), np.zeros((size, size))
    moments, is_used = np.zeros((3, 3)), np.zeros(size, np.bool_)
    total, work = 0.0, 0
    for level in range(len(starts) - 1):
        first, own = starts[level], rows[starts[level] : starts[level + 1]]
        count, log_area = _lay_grid(
            likelihood, own, modes[level], width, fineness, longest, nodes, logs, slopes, weights
        )
        work += (count + 2) * len(own)
        if count == 0:
            return np.nan, by_row, gradient, hessian, work
        top, mass, chances = logs[:count].max(), 0.0, logs
        for k in range(count):
            chances[k] = math.exp(logs[k] - top)
            mass += chances[k]
        for k in range(count):
            chances[k] /= mass
        total += top + math.log(mass) + log_area
        for i in range(len(own)):
            for k in range(count):
                by_row[first + i] += chances[k] * slopes[i, k]
        if size == 0:
            continue

        # Minus the mean of the information that the rows would have if z were known.
        for j in range(size):
            is_used[j] = False
        for i in range(len(own)):
            for a in range(width + 1):
                for b in range(a + 1):
                    moment = 0.0
                    for k in range(count):
                        moment += chances[k] * weights[i, k] * nodes[a, k] * nodes[b, k]
                    moments[a, b] = moments[b, a] = moment
            for j in range(size):
                move = directions[first + i, j]
                if move == 0:
                    continue
                for k in range(count):
                    scores[j, k] = move * slopes[i, k] + (scores[j, k] if is_used[j] else 0.0)
                is_used[j] = True
                for m in range(size):
                    hessian[j, m] -= move * directions[first + i, m] * moments[powers[j], powers[m]]
        for i in range(len(own) if len(own_moves) else 0):
            for j in range(size):
                if not is_used[j] and (own_moves[first + i, j, 0] or own_moves[first + i, j, 1]):
                    scores[j, :count], is_used[j] = 0.0, True
            moves = directions[first + i], powers, own_moves[first + i]
            _add_own(likelihood, own, i, (nodes, chances, count), *moves, scores, hessian)
            work += _OWN_COST * count

        # Plus the variance of the score.
        for j in range(size):
            if not is_used[j]:
                continue
            mean = 0.0
            for k in range(count):
                scores[j, k] *= nodes[powers[j], k]
                mean += chances[k] * scores[j, k]
            gradient[j] += mean
            for k in range(count):
                scores[j, k] -= mean
            for m in range(j + 1):
                if is_used[m]:
                    product = 0.0
                    for k in range(count):
                        product += chances[k] * scores[j, k] * scores[m, k]
                    hessian[j, m] += product
                    hessian[m, j] += product * (m != j)
    return total, by_row, gradient, hessian, work
