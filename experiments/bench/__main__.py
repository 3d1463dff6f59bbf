from experiments.bench import peers, scaling, waiting
from experiments.output import main

if __name__ == "__main__":
    main(
        "bench",
        {
            "start": waiting.first_fit,
            "refits": waiting.refits,
            "large": waiting.large,
            "automatic": waiting.automatic,
            "factors": waiting.factors,
            "workload": peers.workload,
            "workload-before": waiting.workload,
            "ess": peers.effective_draws,
            "quantiles": scaling.quantiles,
            "rows": scaling.rows,
            "terms": scaling.terms,
            "models": scaling.models,
        },
    )
