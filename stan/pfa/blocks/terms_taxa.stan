messages = pfa_state_messages(cells_left, observed, cell_variance, state_loadings);
