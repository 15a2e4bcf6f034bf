// Complete data under Brownian motion: the tree enters through its eigenvalues and eigenvectors.
matrix[N, P] centered_y = rotated_y - rotated_ones * intercept';
