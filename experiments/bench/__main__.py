from experiments.bench import beside, peers, reading, scaling, studies, trying, waiting
from experiments.output import main

if __name__ == "__main__":
    main(
        "bench",
        {
            "start": trying.first_fit,
            "start-laplace": trying.first_approximation,
            "edits": trying.edits,
            "refits": trying.refits,
            "visits": waiting.visits,
            "large": waiting.large,
            "categories": waiting.categories,
            "factors": waiting.factors,
            "many": studies.times,
            "many-memory": studies.memory,
            "workload": peers.workload,
            "ess": peers.effective_draws,
            "quantiles": scaling.quantiles,
            "rows": scaling.rows,
            "terms": scaling.terms,
            "models": scaling.models,
            "responses": scaling.responses,
            "reading": reading.untidy_files,
        },
        beside.compare,
    )
