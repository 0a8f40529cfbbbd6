// The hierarchical model for TMB, with a banded Hessian in the states. Process 0 is the mean and 1 the dispersion.
#include <TMB.hpp>

// A random walk with drifts, whose start has a normal prior about zero.
template <class Type>
Type walk(vector<Type> path, vector<Type> drift, Type initial_sd, Type sd) {
  Type total = dnorm(path(0), drift(0), sqrt(initial_sd * initial_sd + sd * sd), true);
  for (int t = 1; t < path.size(); t++) total += dnorm(path(t), path(t - 1) + drift(t), sd, true);
  return total;
}

// A path with this average, from the running sums of its deviations. Centring it directly would fill the Hessian.
template <class Type>
vector<Type> placed(vector<Type> sums, Type average) {
  vector<Type> path(sums.size() + 1);
  path.fill(average);
  path.head(sums.size()) += sums;
  path.tail(sums.size()) -= sums;
  return path;
}

// The density of the log of a half-normal, up to a constant. That of the scale itself often peaks at zero.
template <class Type>
Type half_normal(Type log_size) {
  return log_size - exp(2 * log_size) / 2;
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_IVECTOR(seen);
  DATA_VECTOR(y);
  DATA_IVECTOR(times);
  DATA_MATRIX(contrasts);
  DATA_MATRIX(initial_mean);
  DATA_MATRIX(initial_sd);
  DATA_VECTOR(offset_sd);
  DATA_MATRIX(scales);
  DATA_SCALAR(season_scale);
  DATA_SCALAR(season_initial_sd);
  DATA_VECTOR(static_prior);

  PARAMETER_MATRIX(log_sizes);  // For each process: level, slope, offset, then each series' noise.
  PARAMETER(log_season_size);
  PARAMETER_VECTOR(averages);   // The dispersion's level and offsets over time, or each series' static dispersion.
  PARAMETER_MATRIX(mean_walks); // The level, then the offsets.
  PARAMETER_MATRIX(dispersion_sums);
  PARAMETER_MATRIX(slopes);     // At times 0 to T.
  PARAMETER_VECTOR(season);     // From a period before time 2.
  PARAMETER_MATRIX(noise);      // Standardised, with a column for each process.

  int T = mean_walks.rows(), I = mean_walks.cols(), processes = scales.rows(), before = season.size() - T;
  Type season_sd = season_scale * exp(log_season_size), total = half_normal(log_season_size);
  vector<Type> start = season.head(before), still(T);
  still.setZero();
  total += dnorm(start, Type(0), season_initial_sd, true).sum() + dnorm(start.sum(), Type(0), season_initial_sd, true);
  for (int t = 0; t < T; t++) total += dnorm(season.segment(t, before + 1).sum(), Type(0), season_sd, true);

  matrix<Type> sds(processes, 3 + I), predictor(T * I, 2);
  for (int p = 0; p < processes; p++) {
    for (int k = 0; k < 3 + I; k++) {
      sds(p, k) = scales(p, std::min(k, 3)) * exp(log_sizes(p, k));
      total += half_normal(log_sizes(p, k));
    }
    matrix<Type> walks = mean_walks;
    if (p == 1)
      for (int i = 0; i < I; i++) walks.col(i) = placed<Type>(dispersion_sums.col(i), averages(i)).matrix();
    vector<Type> slope = slopes.col(p), level = walks.col(0);
    total += dnorm(slope(0), initial_mean(p, 1), initial_sd(p, 1), true);
    for (int t = 0; t < T; t++) total += dnorm(slope(t + 1), slope(t), sds(p, 1), true);
    total += walk<Type>(level - initial_mean(p, 0), slope.head(T), initial_sd(p, 0), sds(p, 0));
    for (int i = 1; i < I; i++) total += walk<Type>(walks.col(i), still, offset_sd(p), sds(p, 2));
    if (p == 0) level += season.tail(T);
    for (int i = 0; i < I; i++)
      for (int t = 0; t < T; t++) {
        int cell = t + T * i;
        total += dnorm(noise(cell, p), Type(0), Type(1), true);
        predictor(cell, p) = level(t) + sds(p, 3 + i) * noise(cell, p);
        for (int k = 1; k < I; k++) predictor(cell, p) += walks(t, k) * contrasts(k - 1, i);
      }
  }
  if (processes == 1) {
    total += dnorm(averages, static_prior(0), static_prior(1), true).sum();
    for (int cell = 0; cell < T * I; cell++) predictor(cell, 1) = averages(cell / T);
  }
  for (int n = 0; n < seen.size(); n++) {
    Type share = invlogit(predictor(seen(n), 0)), size = exp(-predictor(seen(n), 1));
    total += dbeta(y(n), share * size, (1 - share) * size, true);
  }

  int K = times.size();
  vector<Type> mean_level(K), mean_slope(K), mean_seasonal(K);
  matrix<Type> mu(K, I), log_precision(K, I);
  for (int k = 0; k < K; k++) {
    int t = times(k);
    mean_level(k) = mean_walks(t, 0);
    mean_slope(k) = slopes(t + 1, 0);
    mean_seasonal(k) = season(before + t);
    for (int i = 0; i < I; i++) {
      mu(k, i) = invlogit(predictor(t + T * i, 0));
      log_precision(k, i) = -predictor(t + T * i, 1);
    }
  }
  ADREPORT(mean_level);
  ADREPORT(mean_slope);
  ADREPORT(mean_seasonal);
  ADREPORT(mu);
  ADREPORT(log_precision);
  ADREPORT(sds);
  ADREPORT(season_sd);
  return -total;
}
