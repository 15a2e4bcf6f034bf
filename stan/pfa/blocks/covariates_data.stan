// Covariates: numbers are centred and scaled, and levels are 1 or 0.
int<lower=1> C;
matrix[N, C] x;                          // for the shortcut, U'x
int<lower=1, upper=C * P> n_coefficients;
array[n_coefficients] int coefficient_cells;  // the free ones in to_vector(coefficients)
real<lower=0> coefficient_sd;            // in the traits' sds
