"""How a stand moves in a year: it stays, grows or is cleared.

AGB is tabulated at nodes, and a stand is either steady or growing. So a state is one of twice as
many as there are nodes, and a year is a matrix of chances from state (row) to state (column).
The same matrices age the layers to a map's year, and link the years of a series.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from stacproc.science.arrays import Floats, Integers
from stacproc.science.biomasar import scatter
from stacproc.science.biomasar.level import Level
from stacproc.science.biomasar.settings import ModelSettings

CLEARED = 0  # the node of a fresh clearing, which holds debris and no AGB. The next is bare soil.
_SHARES = np.concatenate([[0, 0], np.linspace(0.05, 1, 34) ** 1.7])  # closest where AGB is low
NODES = len(_SHARES)
_MOST_OVER_MAXIMUM = 1.5  # the nodes reach past the area's maximum by up to this factor
_UNEXPLAINED = np.linspace(0.4, scatter.CLASS_MAP_VARIANCE, 8)  # to which each pixel's is rounded
_REGROWTH_SHARE = 0.75  # of the area's usual AGB: the mean of a stand that is partly grown or cut
_UNKNOWN_OPEN = 0.3  # the chance of no forest where no layer has a value
# As shares of closed forest's AGB. Land with less than the first is open: it can be planted, and
# not cleared. Growth gathers pace up to the second, and ends at the third.
_OPEN, _FASTEST, _FULL = 0.06, 0.12, 1.1
_SEEDLING_PACE = 0.4  # of the fastest growth
_YOUNG, _SPURT = 0.6, 3  # below that share, a stand may grow so many times as fast as is usual
_CUT_LEAVES = np.linspace(0.15, 0.8, 14)  # of a stand's AGB
_GROWTH_QUANTILES = -np.log1p(-(np.arange(24) + 0.5) / 24)  # sites differ: growth is exponential
_FIRST_FRESH = 0.05  # the share of fresh clearings from which EM starts, as it is slow to rise
_LEAST_CHANCE = 1e-10  # nothing is impossible, and smaller numbers slow a processor down

Rates = Mapping[str, float]
"""The yearly chances of `clearing`, `cutting`, `planting`, `resuming` and `spurting`."""

# In the year that a loss layer names, the radar may have passed before the felling.
_KNOWN_LOSS = {"clearing": 0.7, "cutting": 0.2}


class StandModel:
    """An area's nodes, what its layers say of each pixel's state, and the moves between states."""

    def __init__(self, level: Level, settings: ModelSettings) -> None:
        self.settings = s = settings.stand
        index, expected = scatter.classes(level.expected)
        steps = np.interp(level.unexplained, _UNEXPLAINED, np.arange(len(_UNEXPLAINED)))
        self.rows: Integers = (index + np.rint(steps).astype(np.intp) * (scatter.ROWS + 1)).ravel()
        most = float(level.maximum.max())
        reach = min(scatter.reach(expected[-1]), _MOST_OVER_MAXIMUM * most)
        self.nodes = _SHARES * max(most, reach)
        self.open_agb = _OPEN * level.closed_agb
        self.debris_left = np.exp(-self.nodes / (s.debris_fading * level.closed_agb))
        counts = np.bincount(index.ravel(), minlength=scatter.ROWS + 1)[: scatter.ROWS]
        self._about, self._vague = self._by_layers(expected, counts, settings.level.open_agb)

        share = self.nodes / level.closed_agb
        pace = np.minimum(_SEEDLING_PACE + share / _FASTEST, 1) * np.maximum(1 - share / _FULL, 0)
        growth = s.growth * level.closed_agb * np.outer(pace, _GROWTH_QUANTILES)
        stay, grow, spurt = (self._spread(self.nodes[:, None] + k * growth) for k in (0, 1, _SPURT))
        for move in (stay, grow, spurt):
            move[CLEARED] = (
                s.staying_fresh * np.eye(NODES)[CLEARED] + (1 - s.staying_fresh) * move[1]
            )
        grow, spurt = (np.kron([[s.settling, 1 - s.settling]], move) for move in (grow, spurt))
        after = [[1 - s.regrowing, s.regrowing]] * 2
        self._quiet = np.vstack([np.kron([[1, 0]], stay), grow])
        is_open, is_steady = np.tile(share < _OPEN, 2), np.arange(2 * NODES) < NODES
        self._events = {  # who is exposed to each, and where it takes them
            "clearing": (~is_open, np.kron(after, np.eye(NODES)[[CLEARED] * NODES])),
            "cutting": (~is_open, np.kron(after, self._spread(np.outer(self.nodes, _CUT_LEAVES)))),
            "planting": (is_open & is_steady, np.vstack([grow, grow])),
            "resuming": (~is_open & is_steady, np.vstack([grow, grow])),
            "spurting": (~is_steady & np.tile(share < _YOUNG, 2), np.vstack([spurt, spurt])),
        }

    def _by_layers(self, expected: Floats, counts: Integers, floor: float) -> tuple[Floats, Floats]:
        """A gamma distribution about each class's expected AGB, and one for any forest."""
        standing = self.nodes[CLEARED + 1 :]
        edges = np.concatenate([[0], (standing[1:] + standing[:-1]) / 2, standing[-1:]])
        visible = self.settings.visible * _UNEXPLAINED[:, None, None]
        below = scatter.below(edges, np.hypot(expected, floor)[:, None], visible)
        about = _normalised(np.diff(below))
        mass = counts * expected
        usual = float(mass @ expected / mass.sum()) if mass.any() else self.nodes[-1] / 2
        # Half like the area's other stands, and half of any stock, as if partly grown or cut.
        others = _normalised((counts + 1e-9) @ about[-1])
        vague = (others + _normalised(np.diff(-np.exp(-edges / (_REGROWTH_SHARE * usual))))) / 2
        unknown = (1 - _UNKNOWN_OPEN) * vague + _UNKNOWN_OPEN * about[-1, 0]
        rows = np.concatenate([about, np.broadcast_to(unknown, (len(about), 1, NODES - 1))], axis=1)
        return np.pad(rows.reshape(-1, NODES - 1), ((0, 0), (1, 0))), np.append(0, vague)

    def start(self, mismapped: float) -> Floats:
        """The chances of each state (column) in the layers' year, for each value of `rows`."""
        nodes = self._about + mismapped * (self._vague - self._about)
        return np.hstack([nodes, 0 * nodes]).astype(np.float32)

    def awakening(self) -> Floats:
        """The matrix that sets a share of the steady forest growing, with its AGB unchanged."""
        growing = np.diag(self.settings.growing * (self.nodes >= self.open_agb))
        return np.eye(2 * NODES) + np.kron([[-1, 1], [0, 0]], growing)

    def year(self, rates: Rates) -> Floats:
        """One year's matrix."""
        chances = self._chances(rates)
        moves = sum(chances[name][:, None] * move for name, (_, move) in self._events.items())
        return moves + (1 - np.sum(list(chances.values()), axis=0))[:, None] * self._quiet

    def refitted(self, rates: Rates, usual: Rates, gradient: Floats) -> Rates:
        """EM's update, from the gradient of the log-likelihood in the matrix of `rates`."""
        visits, weight = (gradient * self.year(rates)).sum(axis=1), self.settings.rate_weight
        chances, fitted = self._chances(rates), {}
        for name, (exposed, move) in self._events.items():
            count = chances[name] @ (gradient * move).sum(axis=1)
            fitted[name] = float((count + weight * usual[name]) / (visits @ exposed + weight))
        return fitted

    def _chances(self, rates: Rates) -> dict[str, Floats]:
        chances = {name: rates[name] * exposed for name, (exposed, _) in self._events.items()}
        excess = np.maximum(sum(chances.values()), 1)
        return {name: chance / excess for name, chance in chances.items()}

    def _spread(self, agb: Floats) -> Floats:
        """Each row's equally likely AGBs as chances of the nodes, with their mean kept."""
        position = np.interp(agb, self.nodes[1:], np.arange(1, NODES))
        return np.maximum(1 - np.abs(position[..., None] - np.arange(NODES)), 0).mean(axis=1)


def _normalised(mass: Floats) -> Floats:
    return mass / np.maximum(mass.sum(axis=-1, keepdims=True), 1e-300)


@dataclass
class Step:
    """The years from the layers to the first map, or from one map to the next.

    The last of them has rates of its own, since a fresh clearing looks unlike an old one.
    """

    model: StandModel
    end: int
    years: int
    usual: Rates
    most_planting: float = 1
    is_first: bool = False

    def __post_init__(self) -> None:
        self._after = self.model.awakening() if self.is_first else np.eye(2 * NODES)
        fresh = {"clearing": _FIRST_FRESH} if self.is_first else {}
        self._use(self.usual, {**self.usual, **fresh})

    def _use(self, earlier: Rates, last: Rates) -> None:
        self.earlier, self.last = earlier, last
        self._yearly = [self.model.year(earlier)] * (self.years - 1) + [self.model.year(last)]
        self._matrices: dict[int, Floats] = {}
        self._aged: dict[bool, Floats] = {}

    def aged(self, start: Floats, by_node: bool) -> Floats:
        """Its stratum's `StandModel.start` at its end, as (state or node, row)."""
        if by_node not in self._aged:
            table = self.matrix().T @ start.T
            self._aged[by_node] = table[:NODES] + table[NODES:] if by_node else table
        return self._aged[by_node]

    def matrix(self, loss_year: int = 0) -> Floats:
        """Over all its years, for pixels that a loss layer shows as cleared in `loss_year`."""
        if loss_year not in self._matrices:
            yearly = self._yearly.copy()
            if loss_year:
                index = max(loss_year - self.end - 1, -self.years)
                yearly[index] = self.model.year({**self.usual, **_KNOWN_LOSS})
            product = np.maximum(reduce(np.matmul, yearly) @ self._after, _LEAST_CHANCE)
            self._matrices[loss_year] = product.astype(np.float32)
        return self._matrices[loss_year]

    def refit(self, gradient: Floats) -> None:
        """EM's update of its rates, from the gradient of the log-likelihood in `matrix()`."""
        gradient = gradient @ self._after.T
        of_earlier, ahead = np.zeros_like(gradient), gradient @ self._yearly[-1].T
        for matrix in self._yearly[:-1]:
            of_earlier = of_earlier @ matrix.T + ahead
            ahead, gradient = matrix.T @ ahead, matrix.T @ gradient
        earlier = self.model.refitted(self.earlier, self.usual, of_earlier)
        last = self.model.refitted(self.last, self.usual, gradient)
        self._use(
            *({**r, "planting": min(r["planting"], self.most_planting)} for r in (earlier, last))
        )
