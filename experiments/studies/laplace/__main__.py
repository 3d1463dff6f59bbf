from experiments.output import main
from experiments.studies.laplace import agreement, coverage, hard, prediction

main(
    "studies/laplace",
    {
        "agreement": agreement.real_tables,
        "coverage": coverage.simulated,
        "prediction": prediction.held_out,
        "hard": hard.hard_tables,
    },
)
