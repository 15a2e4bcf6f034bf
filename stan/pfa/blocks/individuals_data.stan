// Individuals: the rows of each taxon, one taxon after another.
int<lower=N> R;                          // rows
int<lower=1, upper=P> V;                 // traits that vary within taxa
int<lower=0> J;                          // factors within taxa
array[V] int varying_traits;
array[N + 1] int first_row;              // of each taxon, then R + 1
matrix[R, V] row_y;                      // 0 where missing
matrix[R, V] row_observed;               // 1 or 0
matrix<lower=0>[R, V] row_error_variance;
matrix[N, P] taxon_observed;             // `observed`, for the other traits alone
real<lower=0> within_scale;              // in the traits' sds, as is the floor
real<lower=0> within_floor;
