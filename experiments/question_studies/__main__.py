from experiments.output import main
from experiments.question_studies import clusters, correlated, curves, lagged

main(
    "question_studies",
    {
        "within": correlated.within_slope,
        "false-alarms": correlated.false_alarms,
        "lagged": lagged.bias,
        "curves": curves.tests_and_bands,
        "clusters": clusters.coverage,
    },
)
