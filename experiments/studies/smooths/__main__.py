from experiments.output import main
from experiments.studies.smooths import cost, curves, prediction, spread

main(
    "studies/smooths",
    {
        "accuracy": curves.accuracy,
        "bands": curves.bands,
        "tests": curves.tests,
        "spread": spread.coverage_by_fifth,
        "prediction": prediction.held_out,
        "cost": cost.beside_plain_columns,
    },
)
