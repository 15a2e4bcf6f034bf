vector[P] within_sd = rep_vector(0, P);
matrix[J, P] within_loadings;
within_sd[varying_traits] = trait_unit[varying_traits] .* relative_within_sd;
if (J > 0) {
  within_loadings = within_coordinates * diag_matrix(trait_unit)[varying_traits];
}
