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

KERNEL(series_single) {
  size which = number(call);
  size n = next_length(call);
  const float *x = input(call, FLOAT32, n);
  float *out = output(call, FLOAT32, n);
  if (!begin(call, ceil_div(n, LANES), n / 4)) return;
  for (size i = call->first * LANES; i < call->last * LANES; i += LANES)
    store_floats(out + i, n - i, single_series(which, load_floats(x + i, n - i)));
}

INLINE doubles splat_double(double x) { return x - (doubles){0}; }

INLINE doubles load_doubles(const double *from, size n) {
  if (n >= LANES) return *(const doubles *)from;
  doubles x = splat_double(1);
  for (size i = 0; i < n; i++) x[i] = from[i];
  return x;
}

INLINE void store_doubles(double *to, size n, doubles x) {
  if (n >= LANES) *(doubles *)to = x;
  else for (size i = 0; i < n; i++) to[i] = x[i];
}

INLINE int any(longs mask) {
  int64_t bits = 0;
  for (int i = 0; i < LANES; i++) bits |= mask[i];
  return bits != 0;
}

INLINE doubles double_polynomial(const double *coefficients, int count, doubles x) {
  doubles total = splat_double(coefficients[0]);
  UNROLLED for (int k = 1; k < count; k++) total = total * x + coefficients[k];
  return total;
}

// Takes x as no further from zero than ±200.
INLINE doubles double_exp(doubles x) {
  const double series[] = {1. / 362880, 1. / 40320, 1. / 5040, 1. / 720, 1. / 120, 1. / 24, 1. / 6, 1. / 2, 1, 1};
  x = blend_doubles((longs)(x < -200), splat_double(-200), blend_doubles((longs)(x > 200), splat_double(200), x));
  doubles biased = x / LN2 + 0x1.8p52;
  doubles n = biased - 0x1.8p52;
  return double_polynomial(series, COUNT(series), x - n * LN2) * power_of_two((((longs)biased + 512) & 1023) - 512);
}

INLINE doubles double_log(doubles x) {
  const double series[] = {2. / 13, 2. / 11, 2. / 9, 2. / 7, 2. / 5, 2. / 3, 2};
  longs tiny = (longs)(x < 0x1p-1022);
  doubles normal = blend_doubles(tiny, x * 0x1p54, x);
  doubles fraction = (doubles)(((longs)normal & 0xFFFFFFFFFFFFF) | (longs)splat_double(0.5));
  longs small = (longs)(fraction < 0.7071067811865476);
  fraction = blend_doubles(small, fraction + fraction, fraction);
  doubles t = (fraction - 1) / (fraction + 1);
  doubles power = convert(convert(exponent_of(normal) + small - (tiny & 54), ints), doubles);
  doubles result = t * double_polynomial(series, COUNT(series), t * t) + power * LN2;
  doubles odd = blend_doubles((longs)(x == 0), splat_double(-__builtin_inf()), splat_double(__builtin_nan("")));
  return blend_doubles((longs)(x > 0), blend_doubles((longs)(x < __builtin_inf()), result, x), odd);
}

KERNEL(series_double) {
  size is_log = number(call);
  size n = next_length(call);
  const double *x = input(call, FLOAT64, n);
  double *out = output(call, FLOAT64, n);
  if (!begin(call, ceil_div(n, LANES), n / 4)) return;
  for (size i = call->first * LANES; i < call->last * LANES; i += LANES) {
    doubles value = load_doubles(x + i, n - i);
    store_doubles(out + i, n - i, is_log ? double_log(value) : double_exp(value));
  }
}

// Sums the regularised incomplete gamma functions: P by its series where x < a + 2,
// and Q by its continued fraction elsewhere.
KERNEL(series_gamma) {
  size n = next_length(call);
  const double *shapes = input(call, FLOAT64, n);
  const double *points = input(call, FLOAT64, n);
  const double *log_gammas = input(call, FLOAT64, n);
  double *out = output(call, FLOAT64, n);
  if (!begin(call, ceil_div(n, LANES), 20 * n)) return;
  for (size i = call->first * LANES; i < call->last * LANES; i += LANES) {
    doubles a = load_doubles(shapes + i, n - i);
    doubles x = load_doubles(points + i, n - i);
    doubles share = double_exp(a * double_log(x) - x - load_doubles(log_gammas + i, n - i));
    longs near = (longs)(x < a + 2);
    for (int terms = 20; terms <= 400; terms += 380) {
      longs suits = terms == 20 ? (longs)(a <= 2) : (longs)(a > 2);
      if (any(suits & near)) {
        doubles total = splat_double(1);
        for (double k = terms; k > 0; k--) total = 1 + total * x / (a + k);
        share = blend_doubles(suits & near, share * (total / a), share);
      }
      if (any(suits & ~near)) {
        doubles total = splat_double(0);
        doubles past = x - a;
        for (double k = terms; k > 0; k--) total = k * (a - k) / (past + (2 * k + 1) + total);
        share = blend_doubles(suits & ~near, share / (past + 1 + total), share);
      }
    }
    store_doubles(out + i, n - i, share);
  }
}

// Rounds each row, half to even, to `bits` below its largest magnitude. One that is not all finite becomes NaN.
KERNEL(round_rows) {
  size rows = number(call);
  size n = number(call);
  size bits = number(call);
  const float *x = input(call, FLOAT32, rows * n);
  double *out = output(call, FLOAT64, rows * n);
  if (!begin(call, rows, rows * n / 4)) return;
  for (size row = call->first; row < call->last; row++) {
    ints peaks = splat(0);
    int32_t peak = 0;
    for (size k = 0; k < n; k += LANES) peaks = max_ints(peaks, load(x + row * n + k, n - k) & INT32_MAX);
    for (int i = 0; i < LANES; i++) peak = max(peak, peaks[i]);
    doubles largest = convert((floats)splat(peak), doubles);
    doubles lever = largest * 0;
    if (lever[0] == 0) lever = 1.5 * power_of_two(exponent_of(largest) + (52 - bits));
    for (size k = 0; k < n; k += LANES)
      store_doubles(out + row * n + k, n - k, convert(load_floats(x + row * n + k, n - k), doubles) + lever - lever);
  }
}
