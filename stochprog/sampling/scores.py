"""A cheap guess at the order of costly outputs, learnt from a pilot."""

from collections.abc import Callable
from functools import partial

import numpy as np

from stochprog.arrays import Bools, Floats

Score = Callable[[Floats], Floats]
_PENALTIES = np.logspace(-5, 1, 7)
_MOST_PRODUCTS = 12  # features whose pairwise products are still few and quick
_CURVATURE, _ODDS_PENALTY = 0.15, 0.3  # a few rare outputs should fit a plane before they bend it
_RICHER_MUST_GAIN = 0.9  # a richer basis is slower to score, so it must cut the error by a tenth


def fit_score(features: Floats, outputs: Floats) -> Score:
    """Regress the normal scores of the outputs' ranks on the features, which suits heavy tails.

    Leave-one-out error picks among a linear, a piecewise linear and a quadratic fit, and their ridge penalty.
    """
    target = _normal_scores(outputs)
    centre = features.mean(axis=0)
    bases: list[Callable[[Floats], list[Floats]]] = [
        lambda rows: [rows],
        partial(_hinges, np.quantile(features, [0.5], axis=0)),
        partial(_hinges, np.quantile(features, [0.15, 0.5, 0.85], axis=0)),
    ]
    if features.shape[1] <= _MOST_PRODUCTS:
        bases.append(partial(_products, centre))
    best_error, best_basis = np.inf, bases[0]
    best_slopes: Floats = np.zeros(features.shape[1])
    for basis in bases:
        error, slopes = _ridge(np.hstack(basis(features)), target)
        if error < _RICHER_MUST_GAIN * best_error:
            best_error, best_basis, best_slopes = error, basis, slopes

    def score(rows: Floats) -> Floats:
        terms = best_basis(rows)
        parts = np.split(best_slopes, np.cumsum([term.shape[1] for term in terms])[:-1])
        return np.sum([term @ part for term, part in zip(terms, parts, strict=True)], axis=0)

    return score


def fit_odds(features: Floats, is_rare: Bools) -> Score:
    """The log odds of a rare kind of output, by a penalised logistic regression with some curvature.

    Unlike least squares, it is not turned aside by the many near misses that a hunt for that kind collects.
    """
    from scipy.optimize import minimize
    from scipy.special import expit

    centre, width = np.median(features, axis=0), features.shape[1]
    scale = np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), np.inf)
    left, right = np.triu_indices(width) if width <= _MOST_PRODUCTS else (np.arange(width),) * 2

    z = (features - centre) / scale
    design, signs = np.hstack([z, _CURVATURE * z[:, left] * z[:, right]]), np.where(is_rare, 1.0, -1.0)

    def loss(fit: Floats) -> tuple[float, Floats]:
        slopes = fit[1:]
        margins = signs * (fit[0] + design @ slopes)
        pulls = -signs * expit(-margins)
        value = np.logaddexp(0, -margins).sum() + _ODDS_PENALTY * (slopes @ slopes) / 2
        return value, np.append(pulls.sum(), pulls @ design + _ODDS_PENALTY * slopes)

    slopes = minimize(loss, np.zeros(1 + design.shape[1]), jac=True, method="L-BFGS-B").x[1:]
    form = np.zeros((width, width))
    form[left, right] = _CURVATURE * slopes[width:]

    def odds(rows: Floats) -> Floats:
        z = (rows - centre) / scale
        return np.einsum("ij,ij->i", z, slopes[:width] + z @ form)

    return odds


def _normal_scores(outputs: Floats) -> Floats:
    from scipy.special import ndtri

    _, group, counts = np.unique(outputs, return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(counts) - counts / 2)[group] / len(outputs))  # ties share their mean rank


def _hinges(knots: Floats, rows: Floats) -> list[Floats]:
    return [rows, *(np.maximum(rows, knot) for knot in knots)]


def _products(centre: Floats, rows: Floats) -> list[Floats]:
    centred = rows - centre
    return [rows, *(centred[:, first:] * centred[:, [first]] for first in range(rows.shape[1]))]


def _ridge(design: Floats, target: Floats) -> tuple[float, Floats]:
    """The least leave-one-out error over the penalties, and the slopes that attain it."""
    count = len(target)
    scale = np.where(np.ptp(design, axis=0) > 0, design.std(axis=0), np.inf)
    left, singular, right = np.linalg.svd((design - design.mean(axis=0)) / scale, full_matrices=False)
    target = target - target.mean()
    projected = left.T @ target
    penalised = singular[:, None] ** 2 + count * _PENALTIES
    shrinkage = singular[:, None] ** 2 / penalised
    residuals = target[:, None] - left @ (shrinkage * projected[:, None])
    errors = np.mean((residuals / (1 - 1 / count - left**2 @ shrinkage)) ** 2, axis=0)
    best = errors.argmin()
    return float(errors[best]), right.T @ (singular * projected / penalised[:, best]) / scale
