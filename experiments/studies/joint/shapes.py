"""Simulated tables of shapes that are hard for the joint model. Each subject has four rows."""

import numpy as np
import pandas as pd
from scipy import special

FORMULA = "y ~ x + g + (1 | id)"
CEILING = 30


def ceiling(seed: int = 0) -> pd.DataFrame:
    """Beta-binomial days out of 30. `new` is a second count for each row, to hold out."""
    random, table, effect = _panel(seed)
    share = special.expit(0.5 + 0.4 * table["x"].to_numpy() + 1.2 * effect)
    y, new = random.binomial(CEILING, random.beta(2 * share, 2 * (1 - share), (2, len(table))))
    return table.assign(y=y, new=new)


def never_users(seed: int = 0) -> pd.DataFrame:
    """Two subjects in five never have an event, and the rest have about ten."""
    random, table, effect = _panel(seed)
    return table.assign(y=random.poisson(np.exp(2.3 + 0.3 * table["x"] + 0.3 * effect)) * (table["id"] % 5 >= 2))


def idle_weights(seed: int = 0) -> pd.DataFrame:
    """`w` is one weight for each subject, unrelated to anything."""
    random, table, effect = _panel(seed, 300)
    y = random.negative_binomial(3, 3 / (3 + np.exp(2 + 0.3 * table["x"] + 0.6 * effect)))
    return table.assign(y=y, w=random.lognormal(size=300)[table["id"]])


def nearly_constant(seed: int = 0) -> pd.DataFrame:
    """A subject repeats one count, but for a rare extra event."""
    random, table, effect = _panel(seed)
    return table.assign(y=np.exp(1.2 + 0.3 * effect).round().astype(int) + (random.random(len(table)) < 0.08))


def _panel(seed: int, subjects: int = 150) -> tuple[np.random.Generator, pd.DataFrame, np.ndarray]:
    random = np.random.default_rng(seed)
    subject = np.arange(subjects).repeat(4)
    table = pd.DataFrame({"id": subject, "x": random.standard_normal(len(subject)), "g": subject % 2})
    return random, table, random.standard_normal(subjects)[subject]
