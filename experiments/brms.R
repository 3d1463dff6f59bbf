# brms's quantile regression. The quantile level goes in as data, so that one compiled model serves every level.
library(brms)
if (!nzchar(rstan::rstan_options("boost_lib"))) rstan::rstan_options(boost_lib = "/usr/include")  # Debian's place for it

compile_brms <- function(formula, data) {
  fixed_level <- prior(constant(level), class = quantile)
  brm(formula, data, asym_laplace(), prior = fixed_level, stanvars = stanvar(0.5, "level"), chains = 0)
}

sample_brms <- function(compiled, data, level, ...) {
  update(compiled, newdata = data, stanvars = stanvar(level, "level"), recompile = FALSE, seed = 1, refresh = 0, ...)
}
