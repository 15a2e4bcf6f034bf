int<lower=0, upper=K> n_row_sds;         // the first rows, which a constraint keeps from rotating
real<lower=0> row_scale;
real<lower=0> wishart_scale;
matrix[K, P] is_free;                    // 0 where the constraint holds a loading at zero, else 1
int<lower=0> n_free;
array[n_free] int free_cells;            // the same loadings, in to_vector(loadings)

// Coordinates from the pilot. They change the speed, not the posterior.
int<lower=0> n_coordinates;
int<lower=0, upper=K> n_rotating;        // the last rows of the loadings, which may rotate
int<lower=0, upper=P> n_rotating_traits;
int<lower=0, upper=n_rotating> n_strong;
matrix[n_rotating_traits, n_rotating] basis_left;
matrix[n_rotating, n_rotating_traits] basis_right;
real<lower=0> resolution;                // about the standard error of a loading
