int<lower=0, upper=n_tip_factors> n_noise_factors;
real<lower=0> noise_wishart_scale;       // in the traits' sds
