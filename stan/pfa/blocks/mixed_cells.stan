matrix[N, P] filled_y = y;
if (n_liabilities > 0) {
  vector[N * P] cells = to_vector(y);
  cells[liability_cell] = liabilities;
  filled_y = to_matrix(cells, N, P);
}
matrix[N, P] centered_y = filled_y - rep_matrix(intercept', N);
if (save_branches) {
  saved_branches = append_col(branches, rep_matrix(1, n_nodes, 2 - cols(branches)));
}
