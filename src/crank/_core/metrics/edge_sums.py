"""Sums of log edge probabilities over each node's inside edges, without a logarithm per edge.

With p = 1 - exp(-rate), log p is log(rate) plus a smooth remainder. The first term needs one
logarithm per node, of a product; a polynomial gives the second to 1e-10.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from crank._core.compute import Array, vector_kernel
from crank._core.graph.blocks import Block
from crank._core.graph.pieces import entries, gather

# The rates up to which three terms of the Taylor series will do, five terms, and a Chebyshev fit.
# Rates are about degree / size, so large clusters take the cheapest.
SHORT_SERIES_LIMIT = 0.15
SERIES_LIMIT = 0.7
POLYNOMIAL_LIMIT = 4.0
COEFFICIENTS = tuple(
    Chebyshev.interpolate(
        lambda square: np.log(np.sinh(np.sqrt(square) / 2) / (np.sqrt(square) / 2)) / square,
        deg=8,
        domain=[0, POLYNOMIAL_LIMIT**2],
    )
    .convert(kind=Polynomial)
    .coef[::-1]
)


@vector_kernel
def edge_sums(
    rows: Block, in_degree: Array, scale: Array, shares: Array, log_shares: Array
) -> tuple[Array, Array, Array]:
    """Sum edges whose rates are `shares[row, state] * scale[row] * in_degree[v]`.

    Returns, per row, the sum of the rates at share 1; and per row and state, the sum of log p
    and the weighted sum of log(p / p_max), where p_max is p at share 1.
    """
    degrees = gather(in_degree, rows.indices)
    rates, log_p, log_ratio = np.zeros(len(scale)), np.zeros(shares.shape), np.zeros(shares.shape)
    for row in range(len(scale)):
        unit, log_rates, product = scale[row], 0.0, 1.0
        # Plain and weighted sums of the rates' powers.
        p1 = p2 = p4 = p6 = p8 = weight = w1 = w2 = w4 = w6 = w8 = 0.0
        for e in entries(rows, row):
            rate, w = unit * degrees[e], np.float64(rows.weights[e])
            product *= rate + 1e-150
            if not 1e-150 < product < 1e150:
                log_rates, product = log_rates + math.log(product), 1.0
            r2 = rate * rate
            r4 = r2 * r2
            p1, p2, p4 = p1 + rate, p2 + r2, p4 + r4
            weight, w1, w2, w4 = weight + w, w1 + w * rate, w2 + w * r2, w4 + w * r4
        if p4 >= SHORT_SERIES_LIMIT**4:
            for e in entries(rows, row):
                r2, w = (unit * degrees[e]) ** 2, np.float64(rows.weights[e])
                p6, p8, w6, w8 = p6 + r2**3, p8 + r2**4, w6 + w * r2**3, w8 + w * r2**4
        before, after = shares[row, 0], shares[row, 1]
        if p8 < SERIES_LIMIT**8:
            powers, weighted_powers = (p1, p2, p4, p6, p8), (w1, w2, w4, w6, w8)
            plain = _series(before, powers), _series(after, powers)
            weighted = _series(before, weighted_powers), _series(after, weighted_powers)
            weighted_most = _series(1.0, weighted_powers)
        else:
            plain, weighted, weighted_most = _edge_by_edge(rows, row, degrees, unit, before, after)
        n_edges = rows.indptr[row + 1] - rows.indptr[row]
        rates[row], log_rates = p1, log_rates + math.log(product)
        for state in range(2 if n_edges else 0):
            log_share = log_shares[row, state]
            log_p[row, state] = log_rates + n_edges * log_share + plain[state]
            log_ratio[row, state] = weight * log_share + weighted[state] - weighted_most
    return rates, log_p, log_ratio


@vector_kernel
def _series(share: float, powers: tuple[float, float, float, float, float]) -> float:
    """Sum the remainders of small rates, from the sums of their powers."""
    p1, p2, p4, p6, p8 = powers
    square = share * share
    tail = p6 * (1 / 181440) - square * p8 * (1 / 9676800)
    return square * (p2 * (1 / 24) - square * (p4 * (1 / 2880) - square * tail)) - share * p1 / 2


@vector_kernel
def _edge_by_edge(
    rows: Block, row: int, degrees: Array, unit: float, before: float, after: float
) -> tuple[tuple[float, float], tuple[float, float], float]:
    plain_before = plain_after = weighted_before = weighted_after = weighted_most = 0.0
    for e in entries(rows, row):
        rate, weight = unit * degrees[e], rows.weights[e]
        first, second = _remainder(rate * before), _remainder(rate * after)
        plain_before += first
        plain_after += second
        weighted_before += weight * first
        weighted_after += weight * second
        weighted_most += weight * _remainder(rate)
    return (plain_before, plain_after), (weighted_before, weighted_after), weighted_most


@vector_kernel
def _remainder(rate: float) -> float:
    """Give log(1 - exp(-rate)) - log(rate)."""
    if rate > POLYNOMIAL_LIMIT:
        return math.log(-math.expm1(-rate) / rate)
    square, value = rate * rate, 0.0
    for coefficient in COEFFICIENTS:
        value = value * square + coefficient
    return value * square - rate / 2
