// Exact attention. Each lane holds a query, or in the local context a whole window.

// Turns logits into weights that sum to below 2¹⁷ + 2¹³, and returns that sum.
INLINE ints softmax(ints *x, size n) {
  ints peak = splat(-LIMIT);
  for (size i = 0; i < n; i++) peak = max_ints(peak, saturate(x[i]));
  ints total = splat(0);
  for (size i = 0; i < n; i++) {
    x[i] = exact_exp(saturate(x[i]) - peak);
    total += x[i];
  }
  ints shift = excess(total, 17);
  total = splat(0);
  for (size i = 0; i < n; i++) {
    x[i] = shift_down(x[i], shift);
    total += x[i];
  }
  return max_ints(total, splat(1));
}

// sum / total, rounded half away from zero, and scaled back by the values' shift.
INLINE ints weighted_mean(ints sum, ints total, ints shift) {
  return saturate(shift_left(quotient(sum + with_sign_of(sum, total >> 1), total), shift));
}

// The bits that queries and keys of d channels are shortened to.
INLINE int32_t dot_bits(size d) { return (31 - (32 - __builtin_clz(d | 1))) / 2; }

INLINE ints logit(ints dot, ints shifts, size scale) {
  return clamp(times_fraction(rescale(dot, FRACTION - shifts), splat(scale)), -(LIMIT >> 1), LIMIT >> 1);
}

// All n rows of values, with each of their d columns shortened. A row takes `vectors` vectors.
typedef struct {
  size n, d, vectors;
  ints *rows, *shifts;
} Values;

static Values scratch_values(Call *call, const Tensor *t) {
  Values values = {positions_of(t), columns_of(t), ceil_div(columns_of(t), LANES)};
  values.rows = SCRATCH(ints, values.n * values.vectors);
  values.shifts = SCRATCH(ints, values.vectors);
  return values;
}

// Reads some columns of every position into rows of so many vectors, with zeros after them.
static void read_padded(const Tensor *t, size column, size width, ints *rows, size vectors) {
  for (size j = 0; j < positions_of(t); j++) rows[(j + 1) * vectors - 1] = splat(0);
  read_block(t, (Block){0, positions_of(t), column, width, vectors * LANES - width}, rows);
}

static void read_values(const Tensor *t, Values values) {
  read_padded(t, 0, values.d, values.rows, values.vectors);
  for (size v = 0; v < values.vectors; v++)
    values.shifts[v] = shorten_lanes(values.rows + v, values.n, values.vectors, ROW_BITS);
}

// softmax(logits) · values, with a vector of results for each column.
static void attend(ints *logits, Values values, ints *results) {
  ints total = softmax(logits, values.n);
  for (size k = 0; k < values.d; k++) {
    ints sum = splat(0);
    for (size j = 0; j < values.n; j++) sum += logits[j] * ((int32_t *)(values.rows + j * values.vectors))[k];
    results[k] = weighted_mean(sum, total, splat(((int32_t *)values.shifts)[k]));
  }
}

// The first half of linear attention: softmax(Kᵀ) · V, with a position of the result for each channel of the keys.
KERNEL(exact_summary) {
  const Tensor *keys = input_tensor(call, INT32);
  const Tensor *v = input_tensor(call, INT32);
  const Tensor *out = output_tensor(call, INT32, columns_of(keys));
  require(call, positions_of(v) == positions_of(keys) && columns_of(out) == columns_of(v));
  Values values = scratch_values(call, v);
  ints *logits = SCRATCH(ints, values.n);
  ints *results = SCRATCH(ints, values.d);
  int32_t *packed = SCRATCH(int32_t, LANES * values.d);
  if (!begin(call, ceil_div(columns_of(keys), LANES), values.n * values.d * columns_of(keys) / 8)) return;
  read_values(v, values);
  for (size item = call->first; item < call->last; item++) {
    Block block = group_of(out, item, LANES);
    read_padded(keys, block.start, block.count, logits, 1);
    attend(logits, values, results);
    write_lanes(out, block, packed, results);
  }
}

// softmax(scale · Q · Kᵀ) · V. A scale of 0 gives the second half of linear attention, softmax(Q) · V.
KERNEL(exact_attention) {
  const Tensor *queries = input_tensor(call, INT32);
  const Tensor *keys = input_tensor(call, INT32);
  const Tensor *v = input_tensor(call, INT32);
  const Tensor *out = output_tensor(call, INT32, positions_of(queries));
  size scale = number(call);
  size d = columns_of(queries);
  Values values = scratch_values(call, v);
  require(call, columns_of(keys) == d && values.n == (scale ? positions_of(keys) : d) && columns_of(out) == values.d);
  size key_groups = scale ? ceil_div(values.n, LANES) : 0;
  ints *k = SCRATCH(ints, key_groups * d);
  ints *k_shifts = SCRATCH(ints, key_groups);
  ints *q = SCRATCH(ints, d);
  ints *logits = scale ? SCRATCH(ints, values.n) : q;
  ints *results = SCRATCH(ints, values.d);
  int32_t *packed = SCRATCH(int32_t, LANES * max(d, values.d));
  if (!begin(call, ceil_div(positions_of(queries), LANES), positions_of(queries) * values.n * (1 + d / 16))) return;
  read_values(v, values);
  for (size group = 0; group < key_groups; group++) {
    read_lanes(keys, group_of(keys, group, LANES), packed, k + group * d);
    k_shifts[group] = shorten_lanes(k + group * d, d, 1, dot_bits(d));
  }
  for (size item = call->first; item < call->last; item++) {
    read_lanes(queries, group_of(queries, item, LANES), packed, q);
    if (scale) {
      ints q_shift = shorten_lanes(q, d, 1, dot_bits(d));
      for (size j = 0; j < values.n; j++) {
        ints dot = splat(0);
        for (size t = 0; t < d; t++) dot += q[t] * k[j / LANES * d + t][j % LANES];
        logits[j] = logit(dot, q_shift + k_shifts[j / LANES][j % LANES], scale);
      }
    }
    attend(logits, values, results);
    write_lanes(out, group_of(out, item, LANES), packed, results);
  }
}

// What the local context holds for the window in each lane. A head has d of the c channels, which are interleaved.
typedef struct {
  size side, heads, d, scale, penalty;
  const int32_t *biases;  // [(2 · side - 1)², heads]
  ints *qkv;              // [cell][3][d][heads]
  ints *v_shifts;         // [d]
  ints *results;          // [cell][heads][d]
  ints *is_anchor, *q_shifts, *k_shifts, *weights;  // [cell]
} Windows;

static void attend_in_windows(const Windows *w, size head) {
  size cells = w->side * w->side;
  size c = w->heads * w->d;
  ints *q = w->qkv + head;
  ints *k = q + c;
  ints *v = k + c;
  for (size i = 0; i < cells; i++) {
    w->q_shifts[i] = shorten_lanes(q + i * 3 * c, w->d, w->heads, dot_bits(w->d));
    w->k_shifts[i] = shorten_lanes(k + i * 3 * c, w->d, w->heads, dot_bits(w->d));
  }
  for (size t = 0; t < w->d; t++) w->v_shifts[t] = shorten_lanes(v + t * w->heads, cells, 3 * c, ROW_BITS);
  for (size i = 0; i < cells; i++) {
    for (size j = 0; j < cells; j++) {
      ints dot = splat(0);
      for (size t = 0; t < c; t += w->heads) dot += q[i * 3 * c + t] * k[j * 3 * c + t];
      size down = i / w->side - j / w->side + w->side - 1;
      size across = i % w->side - j % w->side + w->side - 1;
      size offset = down * (2 * w->side - 1) + across;
      ints bias = w->biases[offset * w->heads + head] + (~(w->is_anchor[i] & w->is_anchor[j]) & (int32_t)w->penalty);
      w->weights[j] = logit(dot, w->q_shifts[i] + w->k_shifts[j], w->scale) + bias;
    }
    ints total = softmax(w->weights, cells);
    for (size t = 0; t < w->d; t++) {
      ints sum = splat(0);
      for (size j = 0; j < cells; j++) sum += w->weights[j] * v[j * 3 * c + t * w->heads];
      w->results[i * c + head * w->d + t] = weighted_mean(sum, total, w->v_shifts[t]);
    }
  }
}

// `ops.contexts.local_attention`, within each window of x.
KERNEL(exact_local_attention) {
  const Tensor *x = input_tensor(call, INT32);
  const Tensor *out = output_tensor(call, INT32, positions_of(x));
  Windows w;
  w.side = x->down.window;
  w.heads = number(call);
  w.d = x->channels / max(3 * w.heads, 1);
  w.scale = number(call);
  w.penalty = number(call);
  w.biases = input(call, INT32, (2 * w.side - 1) * (2 * w.side - 1) * w.heads);
  size cells = w.side * w.side;
  require(call, columns_of(out) == cells * w.heads * w.d && columns_of(x) == 3 * columns_of(out));
  w.qkv = SCRATCH(ints, columns_of(x));
  w.is_anchor = SCRATCH(ints, cells);
  w.q_shifts = SCRATCH(ints, cells);
  w.k_shifts = SCRATCH(ints, cells);
  w.weights = SCRATCH(ints, cells);
  w.v_shifts = SCRATCH(ints, w.d);
  w.results = SCRATCH(ints, columns_of(out));
  int32_t *packed = SCRATCH(int32_t, LANES * columns_of(x));
  if (!begin(call, ceil_div(positions_of(x), LANES), positions_of(x) * columns_of(x))) return;
  for (size item = call->first; item < call->last; item++) {
    Block block = group_of(x, item, LANES);
    read_lanes(x, block, packed, w.qkv);
    for (int lane = 0; lane < LANES; lane++) {
      Point point = locate(x, block.start + lane);
      for (size i = 0; i < w.side; i++)
        for (size j = 0; j < w.side; j++)
          w.is_anchor[i * w.side + j][lane] = tap_at(x, point, i, j, 0) ? -((point.y + i + point.x + j) & 1) : 0;
    }
    for (size head = 0; head < w.heads; head++) attend_in_windows(&w, head);
    write_lanes(out, group_of(out, item, LANES), packed, w.results);
  }
}
