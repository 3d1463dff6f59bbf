from experiments.joint_studies import calibration, cost, intervals, prediction
from experiments.output import main

main(
    "joint_studies",
    {
        "calibration": calibration.simulated,
        "prediction": prediction.held_out,
        "coverage": intervals.coverage,
        "short-panels": intervals.short_panels,
        "derived": intervals.derived,
        "influence": intervals.influence,
        "convergence": cost.convergence,
        "time": cost.beside_glmmtmb,
    },
)
