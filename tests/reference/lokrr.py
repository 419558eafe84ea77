"""Exact LOKRR, with the numbers of the equations in Haworth et al. (2014)."""

import numpy as np


def rbf(left, right, sigma):
    """Equation 8."""
    return np.exp(-((left[:, None] - right[None]) ** 2).sum(axis=2) / (2 * sigma**2))


def base_ridge(inputs, targets):
    """Lambda 0 of section 2.6.1: the noise-to-signal ratio of a linear fit."""
    design = np.column_stack([inputs, np.ones(len(inputs))])
    misses = targets - design @ np.linalg.lstsq(design, targets)[0]
    explained = np.clip(1 - misses.var() / targets.var(), 0.01, 0.999)
    return (1 - explained) / explained


class ExactKernel:
    def __init__(self, inputs, targets, sigma, ridge):
        self.inputs, self.targets, self.sigma, self.ridge = inputs, targets, sigma, ridge
        self.inverse = np.linalg.inv(rbf(inputs, inputs, sigma) + ridge * np.eye(len(inputs)))

    def drop_oldest(self):
        """Equations 10 and 11."""
        corner, edge, rest = self.inverse[0, 0], self.inverse[1:, 0], self.inverse[1:, 1:]
        self.inverse = rest - np.outer(edge, edge) / corner
        self.inputs, self.targets = self.inputs[1:], self.targets[1:]

    def add(self, row, target):
        """Equations 12 and 13."""
        edge = rbf(self.inputs, row[None], self.sigma)
        solved = self.inverse @ edge
        corner = 1 / (1 + self.ridge - edge.T @ solved)
        self.inverse = np.block(
            [[self.inverse + solved @ solved.T * corner, -solved * corner], [-solved.T * corner, corner]]
        )
        self.inputs, self.targets = np.vstack([self.inputs, row]), np.append(self.targets, target)

    def predict(self, row):
        """Equation 7, about the targets' mean."""
        mean = self.targets.mean()
        return mean + (self.targets - mean) @ self.inverse @ rbf(self.inputs, row[None], self.sigma)[:, 0]
