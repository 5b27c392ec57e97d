"""The bias model of the CCI Biomass ATBD v3, section 5.1: a random forest on cell means."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from stacproc.errors import require
from stacproc.science.arrays import Floats, Integers

FOLDS = 5
MIN_CELLS = 20
_TREES = 200


@dataclass(frozen=True)
class Skill:
    """Root mean squares, in Mg/ha, of map minus reference in cells that the model had not seen."""

    uncorrected: float
    offset_only: float
    """After taking off the mean bias alone, which a model has to beat to be worth having."""
    corrected: float
    mean_se: float
    """The standard error of the bias that is left in a mean over all cells, from the folds."""


@dataclass(frozen=True)
class TrainingCells:
    """The training cells. `covariates` is (cell, covariate), with the map's AGB first."""

    covariates: Floats
    bias: Floats
    weight: Floats


class BiasModel:
    """Predicts map minus reference from a cell's covariates. NaN covariates are allowed."""

    def __init__(self, sample: TrainingCells, cells: Integers | slice = slice(None)) -> None:
        ensemble = require("sklearn.ensemble", "analysis")
        bias = sample.bias[cells]
        # The ATBD names no hyperparameters. A cell's mean of a few plots is noisy, so the leaves
        # grow with the sample: leaves of a fixed size would never average that noise away.
        leaf = round(math.sqrt(len(bias)) / 2)
        self._forest: Any = ensemble.RandomForestRegressor(
            _TREES, max_features="sqrt", min_samples_leaf=leaf, random_state=0
        )
        self._forest.fit(sample.covariates[cells], bias, sample.weight[cells])

    def __call__(self, covariates: Floats) -> Floats:
        """The bias. It leaves no AGB below 0, and adds none where there is none, as on a lake."""
        agb = covariates[:, 0]
        return np.where(agb > 0, np.minimum(self._forest.predict(covariates), agb), 0)


def spatial_folds(longitude: Floats, latitude: Floats) -> Integers:
    """Each cell's fold. Folds are compact regions of equal count, cut across their longest axis.

    Neighbouring cells share their errors, so folds drawn at random would flatter the model.
    """
    lon, lat = np.radians(longitude), np.radians(latitude)
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    folds = np.zeros(len(points), dtype=int)

    def cut(members: Integers, count: int) -> None:
        if count > 1:
            centred = points[members] - points[members].mean(axis=0)
            axis = np.linalg.eigh(centred.T @ centred).eigenvectors[:, -1]
            members = members[np.argsort(centred @ axis, kind="stable")]
            first, second = np.split(members, [len(members) * (count // 2) // count])
            folds[second] += count // 2
            cut(first, count // 2)
            cut(second, count - count // 2)

    cut(np.arange(len(points)), FOLDS)
    return folds


def cross_validate(sample: TrainingCells, folds: Integers) -> tuple[Skill, Floats]:
    """The skill, and for each covariate how much the RMSD rises when its values are shuffled."""
    count, width = sample.covariates.shape
    offsets, predicted = np.empty(count), np.empty((1 + width, count))
    shuffled = sample.covariates[np.random.default_rng(0).permutation(count)]
    for fold in np.unique(folds):
        held, rest = np.flatnonzero(folds == fold), np.flatnonzero(folds != fold)
        offsets[held] = np.average(sample.bias[rest], weights=sample.weight[rest])
        trials = np.repeat(sample.covariates[None, held], 1 + width, axis=0)
        for index in range(width):
            trials[1 + index, :, index] = shuffled[held, index]
        predicted[:, held] = BiasModel(sample, rest)(trials.reshape(-1, width)).reshape(
            1 + width, -1
        )
    errors = np.sqrt(np.mean((sample.bias - [np.zeros(count), offsets, *predicted]) ** 2, axis=1))
    left = np.bincount(folds, sample.bias - predicted[0]) / np.bincount(folds)
    uncorrected, offset_only, corrected = errors[:3].tolist()
    mean_se = float(np.sqrt(np.mean(left**2) / len(left)))
    return Skill(uncorrected, offset_only, corrected, mean_se), errors[3:] - corrected
