# Rscript mgcv.R IN.csv OUT.csv: for each seed's table, the smooth at 100 points over the range of x.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(mgcv))
tables <- read.csv(arguments[1])
curves <- lapply(split(tables, tables$seed), function(data) {
  data$id <- factor(data$id)
  fit <- gam(y ~ s(x, k = 20) + s(id, bs = "re"), family = nb, data = data, method = "REML")
  x <- seq(min(data$x), max(data$x), length.out = 100)
  terms <- predict(fit, data.frame(x = x, id = data$id[1]), type = "terms")
  data.frame(seed = data$seed[1], x = x, estimate = terms[, 1], intercept = coef(fit)[1], edf = sum(fit$edf[2:20]))
})
write.csv(do.call(rbind, curves), arguments[2], row.names = FALSE)
