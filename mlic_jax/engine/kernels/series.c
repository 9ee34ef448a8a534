// The derived codec's elementwise series. Its files depend on every line: none may change.

enum { SERIES_EXP, SERIES_EXPM1, SERIES_LOGISTIC, SERIES_TANH, SERIES_ERF, SERIES_ERFC };

INLINE floats single_series(size which, floats x) {
  switch (which) {
    case SERIES_EXP: return float_exp(x);
    case SERIES_EXPM1: return float_expm1(x);
    case SERIES_LOGISTIC: return float_logistic(x);
    case SERIES_TANH: return float_tanh(x);
    case SERIES_ERF: return float_erf(x);
    default: return float_erfc(x);
  }
}

KERNEL void series_single(size which, size n, const float *x OF(n), float *out OF(n), RANGE(parts(n, LANES))) {
  for (size i = first * LANES; i < last * LANES; i += LANES)
    store_floats(out + i, n - i, single_series(which, load_floats(x + i, n - i)));
}
