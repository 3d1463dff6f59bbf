"""Curves that bend sharply at one end, and subjects that fan out. Each table has 200 subjects of four rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxqr

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")]
SUBJECT, VISIT = np.divmod(np.arange(800), 4)
OPTIONS = {"response": "continuous", "quantiles": (0.03, 0.5, 0.97), "replicates": 2, "draws": 400, "warmup": 300}


def median_height(age):
    return 50 + 25 * (1 - np.exp(-2 * age)) + 5.5 * age


def sd_of_height(age):
    return 2 + 0.35 * age


def children(youngest):
    random = np.random.default_rng(0)
    age = random.uniform(youngest, 15, 200)[SUBJECT] + VISIT
    scores = 0.97 * random.normal(size=200)[SUBJECT] + 0.243 * random.normal(size=800)
    return pd.DataFrame({"id": SUBJECT, "age": age, "y": median_height(age) + sd_of_height(age) * scores})


def test_the_median_follows_an_infants_growth():
    table = children(youngest=0)
    fit = jaxqr.fit("y ~ s(age) + (1 | id)", table, joint=True, **OPTIONS)
    error = fit.predict({"age": [0.25]}, unseen="population")[0.5].item() - median_height(0.25)
    assert abs(error) < 3 * sd_of_height(0.25) / np.sqrt(np.sum(table["age"] < 0.5))


def test_a_note_names_the_slope_that_gives_the_centiles_their_widths():
    table = children(youngest=2)
    ages = np.array([3, 9, 16])
    true = 2 * special.ndtri(0.97) * sd_of_height(ages)
    # 200 children give an SD to 5%, and to about twice that at the ends of a line through their ages.
    allowed = 3 * np.array([0.1, 0.05, 0.1])

    def fitted(effects):
        fit = jaxqr.fit(f"y ~ s(age) + {effects}", table, joint=True, **OPTIONS)
        widths = fit.predict({"age": ages}, unseen="population").to_numpy() @ [-1, 0, 1]
        return " ".join(fit.notes), np.abs(widths / true - 1) < allowed

    notes, are_right = fitted("(1 | id)")
    assert "write (1 + age | id)." in notes and not are_right.all()
    notes, are_right = fitted("(1 + age | id)")
    assert "random slope" not in notes and are_right.all()


def test_a_smooth_of_a_skewed_dose_converges_and_a_stray_dose_is_named():
    random = np.random.default_rng(0)
    dose = random.lognormal(0, 1.5, 800)
    noise = random.normal(size=200)[SUBJECT] + 0.5 * random.normal(size=800)
    options = OPTIONS | {"joint": True, "draws": 2000}
    fit = jaxqr.fit("y ~ s(dose) + (1 | id)", {"id": SUBJECT, "dose": dose, "y": np.log(dose) + noise}, **options)
    assert fit.summary()["ess"].min() > 100 and fit.summary()["rhat"].max() < 1.05
    assert "stray" not in " ".join(fit.notes)

    dose = random.uniform(0, 10, 800)
    table = {"id": SUBJECT, "dose": np.where(np.arange(800) == 7, 9999, dose), "y": np.sin(dose / 2) + noise}
    fit = jaxqr.fit("y ~ s(dose) + (1 | id)", table, joint=True, **OPTIONS)
    assert fit.notes[0].startswith("dose has a stray value: 9999 in row 7")
