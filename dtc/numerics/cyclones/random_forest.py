"""Random forests as plain arrays, which any later version can read."""

from typing import NamedTuple

import numpy as np

from dtc.numerics.compiled.jit import kernel
from dtc.numerics.typing import Floats, Ints

_MOST_LEAVES = 500  # bounds a fit's size; reached from about 2,000 hours of training data


class Forest(NamedTuple):
    """The nodes of all trees, in flat arrays.

    A leaf has `feature` -1 and its prediction in `value`. Any other node sends a row `left` if its feature is at most
    `value`. Children are given as offsets from their parent.
    """

    root: Ints
    feature: Ints
    value: Floats
    left: Ints
    right: Ints


class Grown(NamedTuple):
    forest: Forest
    out_of_bag: Floats
    importance: Floats  # each feature's reduction in the sum of squares, averaged over the trees


def grow(features: Floats, target: Floats, n_trees: int, seed: int) -> Grown:
    """Grow a forest as R's randomForest does: try a third of the features, and split nodes of over five rows."""
    from sklearn.ensemble import RandomForestRegressor

    model = RandomForestRegressor(
        n_trees, max_features=1 / 3, min_samples_split=6, max_leaf_nodes=_MOST_LEAVES, random_state=seed
    ).fit(features, target)
    trees = [estimator.tree_ for estimator in model.estimators_]
    forest = Forest(
        np.cumsum([0, *(tree.node_count for tree in trees[:-1])]),
        np.concatenate([np.maximum(tree.feature, -1) for tree in trees]).astype(np.int8),
        np.concatenate([np.where(tree.feature < 0, tree.value[:, 0, 0], tree.threshold) for tree in trees]),
        np.concatenate([tree.children_left - np.arange(tree.node_count) for tree in trees]).astype(np.int16),
        np.concatenate([tree.children_right - np.arange(tree.node_count) for tree in trees]).astype(np.int16),
    )
    by_tree = _leaves(forest, features.astype(np.float32))
    unseen = np.array([np.bincount(rows, minlength=len(target)) == 0 for rows in model.estimators_samples_])
    unseen |= ~unseen.any(0)  # in a small forest, a row may be in every bag
    importance = len(target) * np.mean([tree.compute_feature_importances(normalize=False) for tree in trees], axis=0)
    return Grown(forest, (by_tree * unseen).sum(0) / unseen.sum(0), importance)


def joined(forests: list[Forest]) -> Forest:
    """Concatenate forests, with `root` as (forest, tree)."""
    starts = np.cumsum([0, *(len(forest.value) for forest in forests[:-1])])
    root = np.stack([forest.root + start for forest, start in zip(forests, starts, strict=True)])
    return Forest(root, *(np.concatenate(parts) for parts in list(zip(*forests, strict=True))[1:]))


def predict(forests: Forest, features: Floats) -> Floats:
    """Return the predictions (row, forest) of forests that were `joined`."""
    rows = features.astype(np.float32)  # as the trees were grown
    return np.column_stack([_leaves(forests._replace(root=root), rows).mean(0) for root in forests.root])


@kernel
def _leaves(forest: Forest, features: Floats) -> Floats:
    root, feature, value, left, right = forest
    leaves = np.empty((len(root), len(features)))
    for tree in range(len(root)):
        for row in range(len(features)):
            node = np.uint32(root[tree])
            while feature[node] >= 0:
                goes_left = features[row, np.uint8(feature[node])] <= value[node]
                node = np.uint32(node + (left[node] if goes_left else right[node]))
            leaves[tree, row] = value[node]
    return leaves
