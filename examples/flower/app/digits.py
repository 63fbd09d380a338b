"""Softmax regression on scikit-learn's digits."""

import numpy as np
from sklearn.datasets import load_digits

TRAINING_ROWS = 1400


def load(rows):
    images, labels = load_digits(return_X_y=True)
    return images[rows] / 16, labels[rows]


def train(weights, images, labels):
    for _ in range(30):
        logits = images @ weights
        odds = np.exp(logits - logits.max(1, keepdims=True))
        miss = odds / odds.sum(1, keepdims=True) - np.eye(10)[labels]
        weights = weights - images.T @ miss / len(labels)
    return weights


def accuracy(weights):
    images, labels = load(slice(TRAINING_ROWS, None))
    return float(((images @ weights).argmax(1) == labels).mean())
