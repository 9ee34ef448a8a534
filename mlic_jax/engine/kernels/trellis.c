// Trellis-coded quantisation: the encoder's search, and the order in which a pass is sent.
// ../../embedded/trellis.py explains it, and docs/format.md specifies the order. Values are counted in half steps.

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
  floats mass = cdf_at(price, (0.5f - abs_floats(value)) / scale) - cdf_at(price, (-0.5f - abs_floats(value)) / scale);
  return price.weight * (offset - value) * (offset - value) - float_log(clip(mass, 1e-9f, 1)) * (float)(1 / LN2);
}

// The best value of a subset, which holds subset / 2 + 2n. Rate pulls it towards μ.
INLINE floats best_of(floats subset, floats offset, floats scale) {
  floats likeliest = offset - offset / (abs_floats(offset) + scale) / 8;
  return 2 * round_floats((likeliest - subset / 2) / 2) + subset / 2;
}

// What the search of one pass reads and writes. `offsets` are y - μ.
typedef struct {
  Price price;
  const float *offsets;
  const int32_t *scales;  // in fixed point
  int32_t *half_steps;
} Pass;

// Viterbi's algorithm, with a chain in each lane. `places` says where their numbers are, one chain after another.
static void search_chains(const Pass *pass, const int32_t *places, size count) {
  ints ways[CHAIN];  // for each state a bit: the parity on the best way into it
  floats offsets[CHAIN], scales[CHAIN], totals[STATES], next[STATES], costs[4];
  size length = min(count, CHAIN);
  for (int s = 0; s < STATES; s++) totals[s] = splat_float(s ? __builtin_inff() : 0);
  for (size t = 0; t < length; t++) {
    ints at = lane_numbers() * CHAIN + (int32_t)t;
    ints counted = at < (int32_t)count;
    ints from = gather(places, at & counted);
    offsets[t] = (floats)gather(pass->offsets, from);
    scales[t] = convert(gather(pass->scales, from), floats) / ONE;
    for (int subset = 0; subset < 4; subset++) {
      floats value = best_of(splat_float(subset), offsets[t], scales[t]);
      costs[subset] = (floats)(counted & (ints)cost_of(pass->price, value, offsets[t], scales[t]));
    }
    ways[t] = splat(0);
    UNROLLED for (int s = 0; s < STATES; s++) {
      int odd = s >> 3;
      int before = (s ^ 9 * odd) << 1 | odd;
      floats by_even = totals[before] + costs[odd];
      floats by_odd = totals[before ^ 4] + costs[odd + 2];
      next[s] = blend_floats(by_odd < by_even, by_odd, by_even);
      ways[t] |= (by_odd < by_even) & (1 << s);
    }
    UNROLLED for (int s = 0; s < STATES; s++) totals[s] = next[s];
  }
  ints state = splat(0);
  for (int s = 1; s < STATES; s++) {
    state = blend(totals[s] < totals[0], splat(s), state);
    totals[0] = blend_floats(totals[s] < totals[0], totals[s], totals[0]);
  }
  for (size t = length; t--;) {
    ints parity = ways[t] >> state & 1;
    ints odd = state >> 3;
    ints chosen = convert(2 * best_of(convert(odd + 2 * parity, floats), offsets[t], scales[t]), ints);
    for (size i = t; i < count; i += CHAIN) pass->half_steps[places[i]] = chosen[i / CHAIN];
    state = (state ^ 9 * odd ^ 2 * parity) << 1 | odd;
  }
}

// Outside the trellis, a number takes the nearer whole step, or the next towards μ if that is cheaper.
static void search_narrow(const Pass *pass, const int32_t *places, size count) {
  for (size i = 0; i < count; i += LANES) {
    ints from = load(places + i, count - i);
    floats offset = (floats)gather(pass->offsets, from);
    floats scale = convert(gather(pass->scales, from), floats) / ONE;
    floats nearer = round_floats(offset);
    floats cheaper = nearer - blend_floats(offset < 0, splat_float(-1), splat_float(1));
    ints is_cheaper = cost_of(pass->price, cheaper, offset, scale) < cost_of(pass->price, nearer, offset, scale);
    ints chosen = convert(2 * blend_floats(is_cheaper, cheaper, nearer), ints);
    for (int lane = 0; lane < min(LANES, count - i); lane++) pass->half_steps[from[lane]] = chosen[lane];
  }
}

// The places in a pass of the numbers that are sent: those on the trellis, and the others.
typedef struct {
  int32_t *wide, *narrow;
  size wides, narrows;
} Places;

static Places scratch_places(Call *call, size n) {
  Places places = {SCRATCH(int32_t, n)};
  places.narrow = SCRATCH(int32_t, n);
  return places;
}

// Lists the places whose index is at least `lowest`, or whose offset rounds away from 0 if there are `offsets`.
INLINE void list_places(Places *places, const uint8_t *indexes, size n, uint8_t lowest, const float *offsets) {
  for (size start = 0; start < n; start += 64) {
    size count = min(64, n - start);
    uint8_t is_sent[64];
    uint8_t any = 0;
    for (size i = 0; i < count; i++) {
      is_sent[i] = (indexes[start + i] >= lowest) | (offsets && __builtin_fabsf(offsets[start + i]) > 0.5f);
      any |= is_sent[i];
    }
    if (!any) continue;  // as most do, at low rates
    for (size i = 0; i < count; i++) {
      places->wide[places->wides] = start + i;
      places->narrow[places->narrows] = start + i;
      places->wides += indexes[start + i] >= WIDE_INDEX;
      places->narrows += (indexes[start + i] < WIDE_INDEX) & is_sent[i];
    }
  }
}

// Chooses the values to code for one pass. `indexes` are the tables for σ.
KERNEL(trellis_search) {
  Pass pass = {{number(call)}};
  const float *weight = input(call, FLOAT32, 1);
  size n = next_length(call);
  pass.offsets = input(call, FLOAT32, n);
  pass.scales = input(call, INT32, n);
  const uint8_t *indexes = input(call, UINT8, n);
  pass.half_steps = output(call, INT32, n);
  Places places = scratch_places(call, n);
  if (!begin(call, 1, 0)) return;
  pass.price.weight = *weight;
  fill(pass.half_steps, n, 0);
  list_places(&places, indexes, n, WIDE_INDEX, pass.offsets);
  search_narrow(&pass, places.narrow, places.narrows);
  for (size i = 0; i < places.wides; i += LANES * CHAIN)
    search_chains(&pass, places.wide + i, min(places.wides - i, LANES * CHAIN));
}

// Lists a pass as tables and values for the range coder, and results in their count.
// An odd state's table is `odd_tables` further on.
KERNEL(trellis_symbols) {
  size odd_tables = number(call);
  size n = next_length(call);
  const uint8_t *indexes = input(call, UINT8, n);
  const int32_t *half_steps = input(call, INT32, n);
  int32_t *sent_tables = output(call, INT32, n + 1);
  int32_t *sent_values = output(call, INT32, n + 1);
  Places places = scratch_places(call, n);
  if (!begin(call, 1, 0)) return;
  uint8_t lowest = WIDE_INDEX;
  for (size i = 0; i < n; i++) {
    uint8_t index = indexes[i] | (half_steps[i] ? 0 : UINT8_MAX);
    lowest = index < lowest ? index : lowest;
  }
  sent_tables[0] = COUNT_TABLE;
  sent_values[0] = lowest - WIDE_INDEX / 2;
  size sent = 1;
  list_places(&places, indexes, n, lowest, 0);
  for (size i = 0; i < places.narrows; i++) {
    sent_tables[sent] = indexes[places.narrow[i]];
    sent_values[sent++] = half_steps[places.narrow[i]] >> 1;
  }
  for (size t = 0; t < CHAIN; t++) {
    for (size i = t; i < places.wides; i += CHAIN) {
      sent_tables[sent] = indexes[places.wide[i]] + odd_tables * (half_steps[places.wide[i]] & 1);
      sent_values[sent++] = half_steps[places.wide[i]] >> 1;
    }
  }
  call->result = sent;
}

// A value past the fixed-point range saturates, whatever μ is.
INLINE int32_t in_half_steps(int32_t whole, int odd) { return 2 * min(max(whole, -(1 << 17)), 1 << 17) + odd; }

// The inverse of `trellis_symbols`, from a stream as `range_decode` takes it.
KERNEL(trellis_decode) {
  Tables all = input_tables(call);
  Decoder d = input_stream(call);
  size n = next_length(call);
  const uint8_t *indexes = input(call, UINT8, n);
  int32_t *half_steps = output(call, INT32, n);
  size odd_tables = number(call);
  Places places = scratch_places(call, n);
  uint8_t *states = SCRATCH(uint8_t, ceil_div(n, CHAIN));
  call->result = -1;
  if (!begin(call, 1, 0) || all.count <= COUNT_TABLE || odd_tables < 0) return;
  d.at = *d.saved;
  size lowest = (size)decode_value(&d, all.list[COUNT_TABLE], all.cdf) + WIDE_INDEX / 2;
  fill(half_steps, n, 0);
  list_places(&places, indexes, n, min(max(lowest, 0), WIDE_INDEX), 0);
  for (size i = 0; i < places.narrows; i++)
    half_steps[places.narrow[i]] = in_half_steps(decode_value(&d, all.list[indexes[places.narrow[i]]], all.cdf), 0);
  for (size t = 0; t < CHAIN; t++) {
    for (size i = t; i < places.wides; i += CHAIN) {
      int state = t ? states[i / CHAIN] : 0;
      size table = indexes[places.wide[i]] + odd_tables * (state & 1);
      if (table >= all.count) return;
      int32_t whole = decode_value(&d, all.list[table], all.cdf);
      half_steps[places.wide[i]] = in_half_steps(whole, state & 1);
      states[i / CHAIN] = next_state(state, whole);
    }
  }
  *d.saved = d.at;
  call->result = 0;
}
