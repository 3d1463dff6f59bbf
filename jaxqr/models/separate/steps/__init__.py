"""The Gibbs steps, one a file, numbered as in the paper. `jaxqr.models.separate.sweeps` composes them.

    1. z         z_latent                the latent response, from the counts
    2. v         v_mixing                the mixing variables, given which the rows are Gaussian
    3. sigma     sigma_scale             the asymmetric Laplace's scale
    4. beta      beta_fixed_effects      the fixed effects
    5. g^2       g2_lasso_variances *    each coefficient's prior variance under the lasso
    6. lambda^2  lambda2_lasso_penalty * the lasso's penalty
    7. alpha     alpha_random_effects    the random effects
    8. phi^2     phi2_covariance *       their variance, or their whole covariance
       phi       phi_collapsed           or one effect's SD, with the effects integrated out
                 phi_ridges              or likewise several SDs that trade off
       omega     omega_smooths           each smooth's SD, straight after beta

A step with a star belongs to a prior, and lies with it in `jaxqr.mcmc.priors.steps`.
A step takes its random numbers as an argument (see `jaxqr.mcmc.noise`), so it is a plain function of arrays.
"""
