from experiments.output import main
from experiments.studies.measurements import heaps, intervals, prediction, quantreg

main(
    "studies/measurements",
    {
        "prediction": prediction.held_out,
        "other-models": prediction.other_models,
        "coverage": intervals.coverage,
        "quantreg": quantreg.beside_rq,
        "bounds": intervals.at_a_bound,
        "heaps": heaps.false_alarms,
    },
)
