"""The segments that are searched: every conjunction of up to three levels."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from binshrink_spark.base.arrays import Array
from binshrink_spark.explaining.cube import POOLED, Cube, group_numbers, membership

MAX_DEPTH = 3
LEAST_COUNT = 5  # of successes and of failures, seen or expected in all periods together
BLOCK = 10_000  # segments that are scored at once
EVERYWHERE = 0  # the index of the empty conjunction


@dataclass(frozen=True, eq=False)
class Segments:
    cube: Cube
    members: sparse.csr_matrix  # a row for each segment, and a column for each cell
    shapes: list[tuple[int, ...]]  # the sets of dimensions
    shape: Array  # each segment's place among them
    penalty: Array  # the log of the number of segments of its shape

    @classmethod
    def of(cls, cube: Cube, rate: Array) -> "Segments":
        """Of several segments with the same cells, only the simplest is kept."""
        places = range(len(cube.dimensions))
        shapes = [shape for depth in range(MAX_DEPTH + 1) for shape in combinations(places, depth)]
        successes = np.maximum(cube.successes, cube.trials * rate)[:, 1:].sum(axis=1)
        failures = np.maximum(cube.trials - cube.successes, cube.trials * (1 - rate))[:, 1:].sum(axis=1)
        unseen = np.log([each.level_count / len(each.levels) for each in cube.dimensions])
        blocks, penalties = [], []
        for shape in map(list, shapes):
            members = membership(group_numbers(cube.codes[:, shape]))
            is_named = members @ (cube.codes[:, shape] == POOLED).any(axis=1) == 0
            is_large = np.minimum(members @ successes, members @ failures) >= LEAST_COUNT
            blocks.append(members[is_named & is_large] if shape else members)
            penalties.append(np.log(members.shape[0]) + unseen[shape].sum())

        members = sparse.vstack(blocks, "csr")
        shape_of = np.repeat(np.arange(len(shapes)), [block.shape[0] for block in blocks])
        fingerprints = members @ np.random.default_rng(0).random(members.shape[1])
        distinct = np.sort(np.unique(fingerprints, return_index=True)[1])
        return cls(
            cube, members[distinct], shapes, shape_of[distinct], np.array(penalties)[shape_of[distinct]]
        )

    def cells(self, segment: int) -> Array:
        return self.members[segment].indices

    def levels(self, segment: int) -> dict[str, str | None]:
        codes, dimensions = self.cube.codes[self.cells(segment)[0]], self.cube.dimensions
        return {
            dimensions[at].name: dimensions[at].levels[codes[at]] for at in self.shapes[self.shape[segment]]
        }

    def in_blocks(self, function: Callable[[sparse.csr_matrix], Array]) -> Array:
        """What `function` makes of the members, a few segments at a time, which bounds its memory."""
        starts = range(0, len(self.shape), BLOCK)
        return np.concatenate([function(self.members[start : start + BLOCK]) for start in starts])
