// Elementary functions of floats, from +, −, × and ÷ alone, of which none is fused.
//
// Files from `DerivedCodec` depend on every line but those of `float_log` and the `quick_` functions: none may change.

#define LN2 0.6931471805599453
#define COUNT(array) ((int)(sizeof(array) / sizeof((array)[0])))

// NaN stays NaN.
INLINE floats clip(floats x, float low, float high) {
  return blend_floats(x < low, splat_float(low), blend_floats(x > high, splat_float(high), x));
}

INLINE floats abs_floats(floats x) { return (floats)((ints)x & INT32_MAX); }

// Half to even, for |x| below 2²².
INLINE floats round_floats(floats x) { return x + 0x1.8p23f - 0x1.8p23f; }

INLINE floats sqrt_floats(floats x) {
  for (int i = 0; i < LANES; i++) x[i] = __builtin_sqrtf(x[i]);
  return x;
}

// Horner's rule, from the highest power down.
INLINE floats polynomial(const float *coefficients, int count, floats x) {
  floats total = splat_float(coefficients[0]);
  UNROLLED for (int k = 1; k < count; k++) total = total * x + coefficients[k];
  return total;
}

// p and `power` = 2ⁿ with exp(x) = (1 + p) · power, for x from −88 (where that is 0) to 89 (where it is infinite).
INLINE floats exp_parts(floats x, floats *power) {
  const float series[] = {1. / 720, 1. / 120, 1. / 24, 1. / 6, 1. / 2, 1};
  const float rounder = 0x1.8p23f + 127;  // adding it leaves n, as a biased exponent, in the lowest bits
  floats n = x * (float)(1 / LN2) + rounder;
  *power = (floats)((words)n << 23);
  n -= rounder;
  floats rest = x - n * 0.693359375f - n * (float)(LN2 - 0.693359375);  // the first part multiplies exactly
  return polynomial(series, COUNT(series), rest) * rest;
}

INLINE floats float_exp(floats x) {
  floats power;
  floats grown = exp_parts(clip(x, -88, 89), &power);
  return (grown + 1) * power;
}

INLINE floats float_expm1(floats x) {
  floats power;
  floats grown = exp_parts(clip(x, -30, 89), &power);
  return (grown + (1 - 1 / power)) * power;
}

INLINE floats float_logistic(floats x) { return 1 / (1 + float_exp(-x)); }

INLINE floats float_tanh(floats x) {
  floats power;
  floats grown = exp_parts(clip(x + x, -20, 20), &power);
  grown = grown * power + (power - 1);
  return grown / (grown + 2);
}

// atanh(erf(x)), by a least-squares fit within 2e-7 relative.
INLINE floats erf_angle(floats x) {
  const float fit[] = {1.4216475e-07, -5.672712e-06, 8.765708e-05, -0.0006198232,
                       -0.00019180035, 0.10276905, 1.1283792};
  x = clip(x, -4, 4);
  return x * polynomial(fit, COUNT(fit), x * x);
}

INLINE floats float_erf(floats x) { return float_tanh(erf_angle(x)); }

// The fit is of exp(x²) · erfc(x) / t, in t − ½.
INLINE floats float_erfc(floats x) {
  const float fit[] = {-0.06250419, 0.049975883, 0.096083805, -0.103342, -0.1719259,
                       0.1457607,   0.5589409,   0.68716073,  0.51079136};
  floats t = 2 / (2 + abs_floats(x));
  floats tail = polynomial(fit, COUNT(fit), t - 0.5f) * t * float_exp(-x * x);
  return abs_floats(blend_floats(x < 0, splat_float(2), splat_float(0)) - tail);
}

// 1 + 2ᵗ, for t within ±126. The polynomial is a least-squares fit of 2ᵖ within ±½.
INLINE floats quick_one_plus_exp2(floats t) {
  const float fit[] = {0.001326698, 0.0096754694, 0.055507427, 0.24022122, 0.69314695, 1.0000001};
  floats whole = t + 0x1.8p23f;
  floats part = t - (whole - 0x1.8p23f);
  floats grown = splat_float(fit[0]);
  UNROLLED for (int k = 1; k < COUNT(fit); k++) grown = multiply_add(grown, part, splat_float(fit[k]));
  return 1 + (floats)((words)grown + ((words)whole << 23));
}

INLINE floats quick_logistic(floats x) { return 1 / quick_one_plus_exp2(clip(x * (float)(-1 / LN2), -125, 125)); }

// x / (1 + 2ᵗ), within 3e-7 · max(1, |x|). The polynomial is a least-squares fit of t / x in x².
INLINE floats quick_gelu(floats x) {
  const float fit[] = {-5.0216004e-09, 3.798018e-07, -1.1412978e-05, 0.00015939729,
                       9.4649422e-05,  -0.10483602,  -2.3022088};
  floats near = clip(x, -6, 6);
  floats t = splat_float(fit[0]);
  UNROLLED for (int k = 1; k < COUNT(fit); k++) t = multiply_add(t, near * near, splat_float(fit[k]));
  return blend_floats(x < -6, near, x) / quick_one_plus_exp2(t * near);
}

// Takes a positive x.
INLINE floats float_log(floats x) {
  const float series[] = {2. / 9, 2. / 7, 2. / 5, 2. / 3, 2};
  ints octaves = ((ints)x - (ints)splat_float(0.70710678f)) >> 23;
  floats rest = (floats)((ints)x - shift_left(octaves, splat(23)));
  floats t = (rest - 1) / (rest + 1);
  return polynomial(series, COUNT(series), t * t) * t + convert(octaves, floats) * (float)LN2;
}

// The exponent that `frexp` gives, for x ≥ 0.
INLINE longs exponent_of(doubles x) { return (((longs)x >> 52) - 1022) & ((longs)x != 0); }
INLINE doubles power_of_two(longs n) { return (doubles)((n + 1023) << 52); }
INLINE doubles abs_doubles(doubles x) { return (doubles)((longs)x & INT64_MAX); }
INLINE doubles round_doubles(doubles x) { return x + 0x1.8p52 - 0x1.8p52; }
INLINE doubles blend_doubles(longs mask, doubles yes, doubles no) {
  return (doubles)((mask & (longs)yes) | (~mask & (longs)no));
}
