"""Example data."""

from importlib.resources import files

import pandas as pd


def progabide() -> pd.DataFrame:
    """Two-week seizure counts of 59 epileptic patients at four visits of a randomised trial.

    `baseline` is the count over the eight weeks before randomisation, and `treatment` is 1 for Progabide.
    The data are from Thall and Vail (1990), Biometrics 46, as tabulated in the R package geepack (`seizure`).

    Examples:
        >>> list(jaxqr.datasets.progabide().columns)
        ['subject', 'visit', 'seizures', 'treatment', 'baseline', 'age']
    """
    return _read("progabide.csv")


def fatalities() -> pd.DataFrame:
    """Yearly traffic deaths, `fatal`, in the 48 contiguous US states from 1982 to 1988.

    `pop` is the population, `beertax` the tax on a case of beer in 1988 dollars, `unemp` the unemployment rate in
    percent, `income` that per head in 1987 dollars, and `drinkage` the minimum legal drinking age.
    The data are from Ruhm (1996), Journal of Health Economics 15, by way of Stock and Watson (2007), Introduction to
    Econometrics, as tabulated in the R package AER (`Fatalities`) of Kleiber and Zeileis.

    Examples:
        >>> list(jaxqr.datasets.fatalities().columns)
        ['state', 'year', 'fatal', 'pop', 'beertax', 'unemp', 'income', 'drinkage']
    """
    return _read("fatalities.csv")


def orthodont() -> pd.DataFrame:
    """A measurement of the skull's growth in 27 children, at the ages of 8, 10, 12 and 14.

    `distance` is that from the pituitary gland to the pterygomaxillary fissure, in millimetres, from X-rays.
    The data are from Potthoff and Roy (1964), Biometrika 51, as tabulated in the R package nlme (`Orthodont`) of
    Pinheiro and Bates.

    Examples:
        >>> list(jaxqr.datasets.orthodont().columns)
        ['subject', 'sex', 'age', 'distance']
    """
    return _read("orthodont.csv")


def chicks() -> pd.DataFrame:
    """The weights in grams of 50 chicks on four diets, every second day from hatching to day 20, and on day 21.

    The data are from Crowder and Hand (1990), Analysis of Repeated Measures, as tabulated in R (`ChickWeight`).

    Examples:
        >>> list(jaxqr.datasets.chicks().columns)
        ['chick', 'diet', 'day', 'weight']
    """
    return _read("chicks.csv")


def _read(name: str) -> pd.DataFrame:
    with (files(__name__) / name).open("rb") as file:
        return pd.read_csv(file)
