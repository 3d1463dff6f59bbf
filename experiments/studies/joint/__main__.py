from experiments.output import main
from experiments.studies.joint import (
    ablation,
    calibration,
    far_covariates,
    faults,
    holding_up,
    intervals,
    prediction,
    seeds,
)

main(
    "studies/joint",
    {
        "holding-up": holding_up.real_tables,
        "faults": faults.all_cases,
        "far-covariates": far_covariates.all_tables,
        "calibration": calibration.simulated,
        "prediction": prediction.held_out,
        "coverage": intervals.coverage,
        "short-panels": intervals.short_panels,
        "seeds": seeds.standard_errors,
        "derived": intervals.derived,
        "influence": intervals.influence,
        "ablation": ablation.constants,
    },
)
