from experiments.output import main
from experiments.studies.questions import (
    clusters,
    correlated,
    curves,
    dropout,
    forecasts,
    gaps,
    histories,
    lagged,
    lottery,
    pairs,
    serial,
    slopes,
    two_way,
    uneven,
)

main(
    "studies/questions",
    {
        "within": correlated.within_slope,
        "false-alarms": correlated.false_alarms,
        "slopes": slopes.share_with_note,
        "lagged": lagged.bias,
        "curves": curves.tests_and_bands,
        "clusters": clusters.coverage,
        "uneven": uneven.coverage,
        "unit-dummies": uneven.held_out,
        "two-way": two_way.coverage,
        "lottery": lottery.coverage,
        "given": histories.beside_a_refit,
        "serial": serial.size_and_power,
        "pairs": pairs.family_wise_error,
        "gaps": gaps.coverage,
        "dropout": dropout.bias,
        "forecasts": forecasts.beside_hhh4,
    },
)
