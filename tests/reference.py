"""The formulas, pair by pair on dense matrices, sharing no code with crank."""

import math
from itertools import permutations

import numpy as np
from scipy.stats import norm


class BlockModel:
    """One community against the rest, once a fraction alpha of the edges is rewired."""

    def __init__(self, graph, members, alpha):
        self.w = w = graph / graph[graph > 0].mean()
        self.members = members = list(members)
        self.others = [v for v in range(len(w)) if v not in members]
        self.out, self.into, self.total = w.sum(axis=1), w.sum(axis=0), w.sum()
        self.v_out, self.v_in = self.out[members].sum(), self.into[members].sum()
        both = (w + w.T) / 2
        k = both.sum(axis=1)
        self.volume = k[members].sum()
        self.d = {u: k[u] ** 2 / (both[u] ** 2).sum() for u in members}
        at_random = (np.outer(self.out, self.into) + np.outer(self.into, self.out)) / 2 / self.total
        expected = (1 - alpha) * both + alpha * at_random
        self.s = {u: expected[u, members].sum() / k[u] for u in members}
        self.r = sum(k[u] * self.s[u] for u in members) / self.volume
        self.x = at_random[np.ix_(members, members)].sum() / self.volume

    def membership(self, u):
        return (self.d[u] * self.s[u] + self.r) / (self.d[u] + 1)

    def p(self, u, v, r=None):
        inside = (self.r if r is None else r) * self.volume
        if v in self.members:
            rate = inside / (self.v_out * self.v_in)
        else:
            rate = (self.v_out - inside) / (self.v_out * (self.total - self.v_in))
        return -math.expm1(-self.out[u] * self.into[v] * rate)

    def log_pair(self, u, v):
        return math.log(self.p(u, v)) if self.w[u, v] else math.log1p(-self.p(u, v))

    def node_likelihood(self, u):
        pairs = [self.log_pair(u, v) for v in self.members if v != u]
        return self.membership(u) * math.exp(np.mean(pairs))

    def inside_edges(self):
        return [(u, v) for u, v in permutations(self.members, 2) if self.w[u, v]]

    def calibrated(self):
        edges = self.inside_edges()
        ratios = [math.log(self.p(u, v) / self.p(u, v, r=1)) for u, v in edges]
        z = [(s - 0.5) * math.sqrt(self.d[u] / max(s * (1 - s), 1e-300)) for u, s in self.s.items()]
        return [
            math.exp(np.mean([math.log(self.node_likelihood(u)) for u in self.members])),
            math.exp(np.average(ratios, weights=[self.w[edge] for edge in edges])),
            math.exp(-(1 - self.r) / (1 - self.x)),
            norm.cdf(z).mean(),
        ]

    def printed(self):
        outside = [(u, v) for u in self.members for v in self.others]
        return printed(self.w, self.members, self.membership, self.p, self.p, outside)


def printed(w, members, membership, p, p_community, boundary_pairs):
    """Eqs. 2 to 5, with the three products as logarithms."""
    likelihood = sum(math.log(membership(u)) for u in members)
    for u, v in permutations(members, 2):
        edge = p_community(u, v)
        likelihood += math.log(membership(v) * (edge if w[u, v] else 1 - edge))
    density = sum(math.log(p(u, v)) for u, v in permutations(members, 2) if w[u, v])
    boundary = sum(math.log1p(-p(u, v)) for u, v in boundary_pairs)
    loyal = [
        sum(p(u, v) for v in np.flatnonzero(w[u]) if v in members)
        >= sum(p(u, v) for v in np.flatnonzero(w[u]) if v not in members)
        for u in members
    ]
    return [likelihood, density, boundary, np.mean(loyal)]


def retention(graph, labels, stop_rate):
    """The definition, with a dense inverse."""
    graph = graph / graph[graph > 0].mean()
    members = np.eye(labels.max() + 1)[labels]
    flows = members.T @ graph @ members
    volume = flows.sum(axis=1)
    links = flows**2 / np.sqrt(np.outer(volume, volume))
    laplacian = np.diag(links.sum(axis=1)) - links
    stays = stop_rate * volume * np.diag(np.linalg.inv(np.diag(stop_rate * volume) + laplacian))
    chance = volume / volume.sum()
    return (stays - chance) / (1 - chance) * stop_rate / (stop_rate + volume**-2.0)
