real<lower=0> precision_shape;
real<lower=0> precision_rate;
