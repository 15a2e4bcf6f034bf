matrix[N, V] varying_mean = tip_mean[:, varying_traits];
for (i in 1:N) {
  for (r in first_row[i]:(first_row[i + 1] - 1)) {
    centered_rows[r] = centered_rows[r] - varying_mean[i];
  }
}
messages = pfa_state_messages(cells_left, taxon_observed, cell_variance, state_loadings);
matrix[N, cols(messages)] of_individuals
  = pfa_state_row_messages(centered_rows, row_observed, row_error_variance, first_row,
                           within_loadings, within_sd, noise_variance, state_loadings,
                           varying_traits);
messages += of_individuals;
