// What the further terms contribute. Their lines follow, and change these.
matrix[N, P] tip_mean = rep_matrix(0, N, P);
matrix[N, P] noise_multiplier = rep_matrix(1, N, P);
vector[n_nodes] branch_multiplier = rep_vector(1, n_nodes);
matrix[n_tip_factors, P] tip_loadings;
