// The hierarchical model in the form of numpyro_hierarchical.py. Process 1 is the mean and process 2 the dispersion.
functions {
  // A path plus a start with a normal prior. The parameter is the average of the sum.
  vector placed_lp(vector path, real average, real prior_mean, real prior_sd) {
    real start = average - mean(path);
    target += normal_lpdf(start | prior_mean, prior_sd);
    return start + path;
  }

  void walk_lp(vector path, real initial_sd, real step_sd) {
    int T = rows(path);
    target += normal_lpdf(path[1] | 0, hypot(initial_sd, step_sd));
    target += normal_lpdf(path[2:T] | path[1:(T - 1)], step_sd);
  }

  void observe_lp(vector y, vector share, vector total) {
    target += beta_proportion_lpdf(y | share, total);
  }

  // Each effect is that of a period before, plus the change in the shock.
  vector season_of(vector shocks, int period) {
    int T = rows(shocks);
    vector[T] effects = shocks - append_row(0, shocks[1:(T - 1)]);
    for (t in (period + 1):T) effects[t] += effects[t - period];
    return effects;
  }
}

data {
  int T;
  int I;
  int period;
  int processes;
  int centred;
  int N;
  int seen[N];
  vector[N] y;
  int K;
  int times[K];
  matrix[T, I] guess;
  real unit;
  matrix[I - 1, I] contrasts;
  matrix[period, period - 1] season_basis;
  real season_scale;
  vector[2] initial_mean[processes];
  vector[2] initial_sd[processes];
  real offset_sd[processes];
  vector[4] scales[processes];
  vector[2] static_prior;
}

transformed data {
  vector[T] level_guess = guess * rep_vector(1.0 / I, I);
  matrix[T, I - 1] offset_guess = guess * contrasts';
  int month[T];
  for (t in 1:T) month[t] = (t - 1) % period + 1;
}

parameters {
  vector[T] level_raw[processes];
  vector[T] slope_raw[processes];
  matrix[T, I - 1] offset_raw[processes];
  matrix[T, I] noise_raw[processes];
  vector[T] season_raw;
  vector[period - 1] season_start;
  vector<lower=0>[2 * centred] centred_sizes;
  vector[2] signed_sizes[processes - centred];
  vector[I] averages[processes - centred];
  vector[processes] slope_size;
  vector[processes] slope_average;
  row_vector[I] noise_size[processes];
  real season_size;
  row_vector[I * (2 - processes)] constant;
}

transformed parameters {
  vector[2] walk_sd[processes];
  vector[K] mean_level;
  vector[K] mean_slope;
  vector[K] mean_seasonal;
  matrix[K, I] mu;
  matrix[K, I] precision;
  {
    vector[T] season = (season_basis * season_start)[month] + season_of(season_scale * season_size * season_raw, period);
    matrix[T, I] predictor[2];
    for (p in 1:processes) {
      vector[T + 1] slope = placed_lp(append_row(0, cumulative_sum(scales[p, 2] * slope_size[p] * slope_raw[p])),
                                      initial_sd[p, 2] * slope_average[p], initial_mean[p, 2], initial_sd[p, 2]);
      vector[T] level;
      matrix[T, I - 1] offsets;
      if (p <= centred) {
        walk_sd[p] = scales[p, {1, 3}] .* centred_sizes;
        level = level_guess + unit * level_raw[p] - season;
        offsets = offset_guess + unit * offset_raw[p];
        walk_lp(level - initial_mean[p, 1] - cumulative_sum(slope[1:T]), initial_sd[p, 1], walk_sd[p, 1]);
        for (i in 1:(I - 1)) walk_lp(col(offsets, i), offset_sd[p], walk_sd[p, 2]);
      } else {
        walk_sd[p] = scales[p, {1, 3}] .* signed_sizes[p - centred];
        level = placed_lp(cumulative_sum(slope[1:T] + walk_sd[p, 1] * level_raw[p]),
                          averages[p - centred, I] + (p == 1 ? mean(guess) : initial_mean[p, 1]),
                          initial_mean[p, 1], initial_sd[p, 1]);
        for (i in 1:(I - 1))
          offsets[, i] = placed_lp(cumulative_sum(walk_sd[p, 2] * col(offset_raw[p], i)), averages[p - centred, i],
                                   0, offset_sd[p]);
      }
      predictor[p] = rep_matrix(p == 1 ? level + season : level, I) + offsets * contrasts
                     + diag_post_multiply(noise_raw[p], scales[p, 4] * noise_size[p]);
      if (p == 1) {
        mean_level = level[times];
        mean_slope = slope[2:(T + 1)][times];
      }
    }
    if (processes == 1) predictor[2] = rep_matrix(static_prior[1] + static_prior[2] * constant, T);
    mean_seasonal = season[times];
    mu = inv_logit(predictor[1][times]);
    precision = exp(-predictor[2][times]);
    observe_lp(y, inv_logit(to_vector(predictor[1])[seen]), exp(-to_vector(predictor[2])[seen]));
  }
}

model {
  for (p in 1:processes) {
    if (p > centred) {
      level_raw[p] ~ std_normal();
      to_vector(offset_raw[p]) ~ std_normal();
      signed_sizes[p - centred] ~ std_normal();
    }
    slope_raw[p] ~ std_normal();
    to_vector(noise_raw[p]) ~ std_normal();
    noise_size[p] ~ std_normal();
  }
  season_raw ~ std_normal();
  season_start ~ std_normal();
  centred_sizes ~ std_normal();
  slope_size ~ std_normal();
  season_size ~ std_normal();
  constant ~ std_normal();
}

generated quantities {
  vector[4] sds[processes];
  row_vector[I] noise_sds[processes];
  for (p in 1:processes) {
    sds[p] = fabs([walk_sd[p, 1], scales[p, 2] * slope_size[p], walk_sd[p, 2], season_scale * season_size]');
    noise_sds[p] = fabs(scales[p, 4] * noise_size[p]);
  }
}
