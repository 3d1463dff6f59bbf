# Each line stops if a value changes on its way to jaxqr or back. test_r.py runs it, and checks the fits that it saves.
jaxqr <- reticulate::import("jaxqr")
same <- function(found, wanted) if (!isTRUE(all.equal(found, wanted))) stop(paste(all.equal(found, wanted), collapse = "; "))
warned <- function(code) {
  said <- character()
  withCallingHandlers(code, warning = function(each) {
    said <<- c(said, conditionMessage(each))
    invokeRestart("muffleWarning")
  })
  said
}

trial <- jaxqr$datasets$progabide()
same(trial, read.csv(file.path(dirname(jaxqr$datasets$`__file__`), "progabide.csv")))

# An NA of every type costs its row, and no other.
trial$arm <- factor(ifelse(trial$treatment == 1, "drug", "placebo"), c("placebo", "drug", "unused"))
trial$last <- trial$visit == 4
trial$site <- c("NA", "Z\u00fcrich")[trial$subject %% 2 + 1]
trial$day <- as.Date("2024-01-01") + 14 * trial$visit + trial$subject
trial$baseline <- as.numeric(trial$baseline)
trial$age[1] <- NA
trial$arm[2] <- NA
trial$last[3] <- NA
trial$site[5] <- NA
trial$day[6] <- NA
trial$baseline[7] <- NA
trial$seizures[9] <- NA
model <- seizures ~ log(baseline) + arm + last + site + day + age + (1 | subject)
said <- warned(fit <- jaxqr$fit(model, trial, quantiles = c(0.25, 0.5), draws = 500, replicates = 4, seed = 1))
stopifnot(length(grep("7 rows of 236", said)) == 1)
complete <- na.omit(trial)
kept <- fit$data
same(rownames(kept), rownames(complete))
for (name in c("age", "day", "baseline", "seizures")) same(kept[[name]], complete[[name]])
same(kept$last == 1, complete$last)
for (name in c("arm", "site")) same(as.character(kept[[name]]), as.character(complete[[name]]))
fit$save("gaps.nc")

table <- summary(fit, level = 0.9)
stopifnot(is.data.frame(table), is.character(table$term), is.double(table$mean), "arm[T.drug]" %in% table$term)
same(fit$quantiles, c(0.25, 0.5))
stopifnot(is.character(fit$notes), any(grepl("Formula", capture.output(print(fit)))))

median <- fit$at(0.5)
fixed <- subset(table, quantile == 0.5 & kind == "fixed")
same(coef(median), setNames(fixed$mean, fixed$term))
same(sqrt(diag(vcov(median))), setNames(fixed$sd, fixed$term))
same(coef(fit)[, "0.5"], coef(median))
same(vcov(fit)["0.5:age", "0.5:age"], vcov(median)["age", "age"])
same(confint(median, level = 0.9), matrix(c(fixed$lower, fixed$upper), ncol = 2, dimnames = list(fixed$term, c("5 %", "95 %"))))
same(c(confint(fit, "0.5:age")), unname(confint(median)["age", ]))
same(nobs(fit), nrow(complete))
same(fitted(fit), predict(fit))
same(fit$contrast(c(age = 2))$estimate, 2 * unname(coef(fit)["age", ]))
stopifnot(is.data.frame(anova(fit)), nrow(fit$marginal_effects("age", at = list(arm = factor("drug")))) == 2)

# Rows keep their names and their order, and a factor is matched by its labels.
some <- complete[c(30, 10, 20), ]
same(predict(fit, some), predict(fit)[rownames(some), ])
same(predict(fit, transform(some, arm = factor(arm, c("drug", "placebo")))), predict(fit, some))
same(unlist(predict(fit, as.list(some[1, ]))), unlist(predict(fit, some[1, ])))
same(names(predict(fit, some)), c("0.25", "0.5"))

# A factor keeps its reference level and its NA in a plain list too.
both <- lapply(list(trial, as.list(trial)), function(data) suppressWarnings(jaxqr$fit(seizures ~ arm + site, data, quantiles = 0.5)))
same(coef(both[[2]]), coef(both[[1]]))
arms <- factor(c("drug", "placebo"), c("placebo", "drug"))
same(fit$marginal_effects("age", at = list(arm = arms)), fit$marginal_effects("age", at = list(arm = c("drug", "placebo"))))

crossed <- suppressWarnings(jaxqr$fit(seizures ~ arm + site, trial, quantiles = 0.5, cluster = c("subject", "visit")))
stopifnot(any(grepl("and visit (4 units)", capture.output(print(crossed)), fixed = TRUE)))

error <- tryCatch(jaxqr$fit(seizures ~ agee, trial), InputError = conditionMessage)
stopifnot(grepl("Did you mean 'age'", error))
stopifnot(grepl("no rows", tryCatch(predict(fit, trial[0, ]), InputError = conditionMessage)))

# Lists of tables and of fits, objects as arguments, and doubles for whole numbers.
simulated <- lapply(1:2, function(seed) jaxqr$simulate$location_shift(subjects = 60, seed = seed)$data)
prior <- jaxqr$NormalPrior(coefficient_scale = 1)
fits <- jaxqr$fit_many(y ~ x + (1 | subject), simulated, quantiles = 0.5, prior = prior, draws = 500)
stopifnot(length(fits) == 2, is.data.frame(jaxqr$pool(fits)))
jaxqr$plots$coefficients(fit)$savefig("coefficients.png", dpi = 50)
stopifnot(file.exists("coefficients.png"), any(grepl("quantiles", capture.output(print(jaxqr$fit)))))

# Tables of effects come back with what they said of their intervals, even once some rows are picked.
tables <- lapply(fits, function(each) each$contrast(c(x = 1), level = 0.8)[1, ])
stopifnot(abs(jaxqr$pool(tables)$upper - jaxqr$pool(fits)$upper[2]) < 1e-4)
stopifnot(nrow(fits[[1]]$wald_test(list("Intercept", c(x = 1)))) == 1)
both <- list(y ~ x + (1 | subject), y ~ 1 + (1 | subject))
stopifnot(jaxqr$cross_validate(both, simulated[[1]], folds = 2, quantiles = 0.5, draws = 500)$difference[2] > 0)
fits[[1]]$report("report.html", effects = list(Slope = tables[[1]]))
stopifnot(any(grepl("80% intervals", readLines("report.html"))))

# An NA bound is no bound.
capped <- transform(complete, seizures = pmin(seizures, 30))
joint <- jaxqr$fit(seizures ~ log(baseline) + treatment, capped, joint = TRUE, bounds = c(NA, 30), quantiles = 0.5)
same(names(joint$cdf(0:2, some)), c("0", "1", "2"))
same(names(residuals(joint)), rownames(capped))
same(names(residuals(joint, capped[3:4, ])), rownames(capped)[3:4])
arms <- joint$population_effects("treatment", above = 10, over = capped$baseline > 15)
same(arms$contrast, c("0", "1", "1 - 0"))
jaxqr$plots$effects(arms)$savefig("arms.png", dpi = 50)
stopifnot(max(joint$posterior_predictive(new = some)) <= 30)

# ArviZ and loo both take the export. Their estimates differ only in the length of each row's smoothed tail.
exported <- joint$to_arviz()
same(dim(exported$log_likelihood$seizures$values)[3], nrow(capped))
by_arviz <- reticulate::import("arviz", convert = FALSE)$loo(exported)
elpd <- reticulate::py_eval("lambda found: float(found.elpd if hasattr(found, 'elpd') else found.elpd_loo)")(by_arviz)
if (requireNamespace("loo", quietly = TRUE)) {
  found <- suppressWarnings(loo::loo(exported))
  stopifnot(abs(found$estimates["elpd_loo", 1] - elpd) < 0.5)
  same(suppressWarnings(loo::loo(joint))$estimates, found$estimates)
  stopifnot(grepl("pointwise = TRUE", tryCatch(loo::loo(fit$to_arviz()), error = conditionMessage)))
}

# Other Python objects are left to reticulate, and a table that it converted loses no integer NA.
stopifnot(!inherits(reticulate::import("os"), "jaxqr"))
gaps <- reticulate::r_to_py(trial[c("seizures", "age")])
stopifnot(any(grepl("2 rows of 236", warned(jaxqr$poisson_mixed(seizures ~ age, gaps)))))
