matrix[n_nodes, n_states * cols(branches)] state_branches
  = pfa_state_branches(branches, branch_multiplier, is_tip, P, n_states);
tree_log_likelihood = pfa_state_traverse(messages, N, n_states, state_branches, left_child,
                                         right_child, level_start);
