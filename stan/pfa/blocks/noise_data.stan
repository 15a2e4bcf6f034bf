vector<lower=0>[n_continuous] noise_scale;
vector<lower=0>[n_continuous] noise_floor;
