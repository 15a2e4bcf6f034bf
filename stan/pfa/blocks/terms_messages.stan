// A liability's noise stays fixed.
row_vector[P] is_continuous = rep_row_vector(0, P);
for (j in 1:n_continuous) {
  is_continuous[continuous_traits[j]] = 1;
}
matrix[N, P] noise_variance = rep_matrix(inv(precision)', N)
                              .* (1 + rep_matrix(is_continuous, N) .* (noise_multiplier - 1));
matrix[n_states, P] state_loadings;
state_loadings[1:P] = pfa_evolution_root(loadings, own_sd);
if (n_tip_factors > 0) {
  state_loadings[(P + 1):n_states] = tip_loadings;
}
matrix[N, P] cells_left = centered_y - tip_mean;
matrix[N, P] cell_variance = noise_variance + error_variance;
matrix[N, (n_states * (n_states + 3)) %/% 2 + 1] messages;
