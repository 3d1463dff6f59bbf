# Rscript hhh4.R WEEKS TABLE.csv SCORES.csv: the table fluBYBW, and hhh4's mean log score over its last WEEKS.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(surveillance))
data(fluBYBW)
counts <- observed(fluBYBW)
adjacent <- neighbourhood(fluBYBW) == 1
shares <- adjacent / rowSums(adjacent)
write.csv(data.frame(
  district = c(col(counts)), t = c(row(counts)), y = c(counts), nearby = c(counts %*% shares),
  population = c(population(fluBYBW))
), arguments[2], row.names = FALSE)

last <- nrow(counts) - as.integer(arguments[1])
effect <- ~ -1 + ri(type = "iid", corr = "all")
endemic <- addSeason2formula(update(effect, ~ . + I((t - 208) / 100)), S = 3, period = 52)
own <- list(ar = list(f = ~1), end = list(f = endemic, offset = population(fluBYBW)), family = "NegBin1", subset = 2:last)
models <- list(own = own, nearby = c(own, list(ne = list(f = effect, weights = shares))))
set.seed(1)
found <- sapply(models, function(control) {
  # "final" keeps the parameters of this fit, which has seen no later week.
  ahead <- oneStepAhead(hhh4(fluBYBW, control), tp = c(last, nrow(counts) - 1), type = "final", verbose = FALSE)
  -mean(scores(ahead, which = "logs"))
})
write.csv(data.frame(lags = names(models), log_score = found), arguments[3], row.names = FALSE)
