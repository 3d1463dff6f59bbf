# Rscript peers.R lmer|brms|rq FORMULA IN.csv OUT.csv [QUANTILES]
arguments <- commandArgs(trailingOnly = TRUE)
formula <- as.formula(arguments[2])
data <- read.csv(arguments[3])
levels <- as.numeric(arguments[-(1:4)])

# Each row's held-out normal law. A subject with no fitted row has its effect integrated out.
lmer <- function() {
  result <- data.frame(mean = rep(NA, nrow(data)), sd = NA)
  for (fold in unique(data$fold)) {
    held <- data$fold == fold
    fit <- lme4::lmer(formula, data[!held, ])
    effects <- as.data.frame(lme4::ranef(fit))
    doubt <- effects$condsd[match(data$id[held], effects$grp)]^2
    doubt[is.na(doubt)] <- lme4::VarCorr(fit)$id[1]
    result$mean[held] <- predict(fit, data[held, ], allow.new.levels = TRUE)
    result$sd[held] <- sqrt(sigma(fit)^2 + doubt)
  }
  result
}

# Each row's held-out quantiles, as posterior means.
brms <- function() {
  source("brms.R", local = TRUE)
  compiled <- compile_brms(formula, data)
  sapply(levels, function(level) {
    folds <- parallel::mclapply(split(seq_len(nrow(data)), data$fold), mc.cores = 2, function(held) {
      fit <- sample_brms(compiled, data[-held, ], level, chains = 1, iter = 600)
      colMeans(brms::posterior_linpred(fit, newdata = data[held, ], allow_new_levels = TRUE))
    })
    unsplit(folds, data$fold)
  })
}

rq <- function() {
  do.call(rbind, lapply(levels, function(level) {
    table <- coef(summary(suppressWarnings(quantreg::rq(formula, level, data)), se = "nid"))
    data.frame(mean = table[, 1], sd = table[, 2])
  }))
}

write.csv(get(arguments[1])(), arguments[4], row.names = FALSE)
