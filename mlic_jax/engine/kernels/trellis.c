// Trellis-coded quantisation: the encoder's search, and the order in which a pass is sent.
// ../../model/trellis.py explains it, and docs/format.md specifies the order. Values are counted in half steps.

#define CHAIN 256
#define STATES 16
#define WIDE_INDEX 28
#define COUNT_TABLE 112

INLINE int next_state(int state, int whole) { return state >> 1 ^ 9 * (state & 1) ^ 2 * (whole & 1); }

typedef struct {
  int is_logistic;
  float weight;  // what a squared error of one step is worth, in bits
} Price;

INLINE floats cdf_at(Price price, floats x) {
  if (price.is_logistic) return float_logistic(2.5f * x);
  return float_erfc(-0.70710678f * x) / 2;
}

static floats cost_of(Price price, floats value, floats offset, floats scale) {
  scale = clip(scale, 0.11f, 1e9f);
  floats mass = cdf_at(price, (0.5f - absolute(value)) / scale) - cdf_at(price, (-0.5f - absolute(value)) / scale);
  return price.weight * (offset - value) * (offset - value) - float_log(clip(mass, 1e-9f, 1)) * (float)(1 / LN2);
}

// The best value of a subset, which holds subset / 2 + 2n. Rate pulls it towards μ.
INLINE floats best_of(floats subset, floats offset, floats scale) {
  floats likeliest = offset - offset / (absolute(offset) + scale) / 8;
  return 2 * nearest((likeliest - subset / 2) / 2) + subset / 2;
}

// Viterbi's algorithm, with a chain in each lane. `places` says where their numbers are, one chain after another.
static void search_chains(Price price, const float *offsets, const float *scales, const int32_t *places, size count,
                          int32_t *halves) {
  ints ways[CHAIN];  // for each state a bit: the parity on the best way into it
  floats totals[STATES], next[STATES], costs[4];
  size length = least(count, CHAIN);
  for (int s = 0; s < STATES; s++) totals[s] = all_floats(s ? __builtin_inff() : 0);
  for (size t = 0; t < length; t++) {
    ints at = lane_numbers() * CHAIN + (int32_t)t, counted = at < (int32_t)count, from = gather(places, at & counted);
    floats offset = (floats)gather(offsets, from), scale = (floats)gather(scales, from);
    for (int subset = 0; subset < 4; subset++)
      costs[subset] =
          (floats)(counted & (ints)cost_of(price, best_of(all_floats(subset), offset, scale), offset, scale));
    ways[t] = all(0);
    UNROLLED for (int s = 0; s < STATES; s++) {
      int odd = s >> 3, before = (s ^ 9 * odd) << 1 | odd;
      floats by_even = totals[before] + costs[odd], by_odd = totals[before ^ 4] + costs[odd + 2];
      next[s] = choose_floats(by_odd < by_even, by_odd, by_even);
      ways[t] |= (by_odd < by_even) & (1 << s);
    }
    UNROLLED for (int s = 0; s < STATES; s++) totals[s] = next[s];
  }
  ints state = all(0);
  for (int s = 1; s < STATES; s++) {
    state = choose(totals[s] < totals[0], all(s), state);
    totals[0] = choose_floats(totals[s] < totals[0], totals[s], totals[0]);
  }
  for (size t = length; t--;) {
    ints at = lane_numbers() * CHAIN + (int32_t)t, from = gather(places, at & (at < (int32_t)count));
    ints parity = ways[t] >> state & 1, odd = state >> 3;
    floats value =
        best_of(convert(odd + 2 * parity, floats), (floats)gather(offsets, from), (floats)gather(scales, from));
    ints chosen = convert(2 * value, ints);
    for (int i = 0; i < LANES; i++)
      if (at[i] < count) halves[from[i]] = chosen[i];
    state = (state ^ 9 * odd ^ 2 * parity) << 1 | odd;
  }
}

// Outside the trellis, a number takes the nearer whole step, or the next towards μ if that is cheaper.
static void search_narrow(Price price, const float *offsets, const float *scales, const int32_t *places, size count,
                          int32_t *halves) {
  for (size i = 0; i < count; i += LANES) {
    ints from = gather(places + i, strided(1, count - i));
    floats offset = (floats)gather(offsets, from), scale = (floats)gather(scales, from), nearer = nearest(offset);
    floats cheaper = nearer - choose_floats(offset < 0, all_floats(-1), all_floats(1));
    ints is_cheaper = cost_of(price, cheaper, offset, scale) < cost_of(price, nearer, offset, scale);
    ints chosen = convert(2 * choose_floats(is_cheaper, cheaper, nearer), ints);
    for (int lane = 0; lane < LANES; lane++) halves[from[lane]] = chosen[lane];
  }
}

// The values to code for one pass. `offsets` are y - μ, and `indexes` are the tables for σ.
KERNEL void trellis_search(size n, size is_logistic, const float *weight OF(1), const float *offsets OF(n),
                           const float *scales OF(n), const uint8_t *indexes OF(n), int32_t *halves OF(n),
                           int32_t *wide SCRATCH(n), int32_t *narrow SCRATCH(n)) {
  Price price = {is_logistic, *weight};
  size wides = 0, narrows = 0;
  for (size i = 0; i < n; i++) {
    halves[i] = 0, wide[wides] = narrow[narrows] = i;
    wides += indexes[i] >= WIDE_INDEX;
    narrows += (indexes[i] < WIDE_INDEX) & (__builtin_fabsf(offsets[i]) > 0.5f);
  }
  search_narrow(price, offsets, scales, narrow, narrows, halves);
  for (size i = 0; i < wides; i += LANES * CHAIN)
    search_chains(price, offsets, scales, wide + i, least(wides - i, LANES * CHAIN), halves);
}

// A pass as tables and values for the range coder. Returns their count.
// An odd state's table is `odd_tables` further on.
KERNEL size trellis_symbols(size n, size odd_tables, const uint8_t *indexes OF(n), const int32_t *halves OF(n),
                            int32_t *tables OF(n + 1), int32_t *values OF(n + 1), int32_t *wide SCRATCH(n)) {
  size sent = 1, wides = 0;
  uint8_t lowest = WIDE_INDEX;
  for (size i = 0; i < n; i++) {
    uint8_t index = halves[i] ? indexes[i] : WIDE_INDEX;
    lowest = index < lowest ? index : lowest;
  }
  tables[0] = COUNT_TABLE, values[0] = lowest - WIDE_INDEX / 2;
  for (size i = 0; i < n; i++) {
    if (indexes[i] < lowest) continue;
    if (indexes[i] >= WIDE_INDEX) wide[wides++] = i;
    else tables[sent] = indexes[i], values[sent++] = halves[i] >> 1;
  }
  for (size t = 0; t < CHAIN; t++)
    for (size i = t; i < wides; i += CHAIN)
      tables[sent] = indexes[wide[i]] + odd_tables * (halves[wide[i]] & 1), values[sent++] = halves[wide[i]] >> 1;
  return sent;
}

// A value past the fixed-point range saturates, whatever μ is.
INLINE int32_t in_halves(int32_t whole, int odd) { return 2 * least(most(whole, -(1 << 17)), 1 << 17) + odd; }

// The inverse, from a stream as `range_decode` takes it.
KERNEL size trellis_decode(size tables, size entries, size length, size n, const int32_t *layout OF(3 * tables),
                           const int32_t *cdf OF(entries), const uint8_t *stream OF(length), int64_t *state OF(3),
                           const uint8_t *indexes OF(n), int32_t *halves OF(n), size odd_tables,
                           int32_t *wide SCRATCH(n), uint8_t *states SCRATCH(parts(n, CHAIN))) {
  if (tables <= COUNT_TABLE || odd_tables < 0) return -1;
  Decoder d = {state[0], state[1], most(state[2], 0), length, stream};
  size wides = 0, lowest = least((size)decode_value(&d, layout + 3 * COUNT_TABLE, cdf) + WIDE_INDEX / 2, WIDE_INDEX);
  for (size i = 0; i < n; i++) {
    halves[i] = 0;
    if (indexes[i] < lowest) continue;
    if (indexes[i] >= WIDE_INDEX) wide[wides++] = i;
    else halves[i] = in_halves(decode_value(&d, layout + 3 * indexes[i], cdf), 0);
  }
  for (size t = 0; t < CHAIN; t++)
    for (size i = t; i < wides; i += CHAIN) {
      int now = t ? states[i / CHAIN] : 0;
      size table = indexes[wide[i]] + odd_tables * (now & 1);
      if (table >= tables) return -1;
      int32_t whole = decode_value(&d, layout + 3 * table, cdf);
      halves[wide[i]] = in_halves(whole, now & 1), states[i / CHAIN] = next_state(now, whole);
    }
  state[0] = d.width, state[1] = d.offset, state[2] = d.position;
  return 0;
}
