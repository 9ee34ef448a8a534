// Exact attention. Each lane holds a query, or in the local context a whole window.

// Shortens, in each lane, the n numbers that are `step` apart. Returns the shifts.
INLINE ints shorten_lanes(ints *x, size n, size step, int32_t bits) {
  ints peak = all(0);
  for (size i = 0; i < n; i++) peak |= magnitude(x[i * step]);
  ints shift = excess(peak, bits);
  for (size i = 0; i < n; i++) x[i * step] = shift_down(x[i * step], shift);
  return shift;
}

// Turns logits into weights that sum to below 2¹⁷ + 2¹³, and returns that sum.
INLINE ints softmax(const int32_t *tables, ints *x, size n) {
  ints peak = all(-LIMIT), total = all(0), sum = all(0);
  for (size i = 0; i < n; i++) peak = larger(peak, x[i] = saturate(x[i]));
  for (size i = 0; i < n; i++) total += x[i] = exact_exp(tables, x[i] - peak);
  ints shift = excess(total, 17);
  for (size i = 0; i < n; i++) sum += x[i] = shift_down(x[i], shift);
  return larger(sum, all(1));
}

// sum / total, rounded half away from zero, and scaled back by the values' shift.
INLINE ints weighted_mean(ints sum, ints total, ints shift) {
  return saturate(shift_up(quotient(sum + with_sign_of(sum, total >> 1), total), shift));
}

// The bits that queries and keys of d channels are shortened to.
INLINE int32_t dot_bits(size d) { return (31 - (32 - __builtin_clz(d | 1))) / 2; }

INLINE ints logit(ints dot, ints shifts, size scale) {
  return clamp(times_fraction(rescale(dot, FRACTION - shifts), all(scale)), -(LIMIT >> 1), LIMIT >> 1);
}

// scale · Q · Kᵀ, with a key in each lane.
KERNEL void exact_similarity(size m, size n, size d, size scale, const int32_t *queries OF(m * d),
                             const int32_t *keys OF(n * d), int32_t *out OF(m * n),
                             int32_t *elements SCRATCH(2 * d * LANES), RANGE(parts(n, LANES))) {
  ints *k = (ints *)elements, *q = k + d;
  for (size j = first * LANES; j < last * LANES; j += LANES) {
    for (size t = 0; t < d; t++) k[t] = gather(keys + j * d + t, strided(d, n - j));
    ints key_shift = shorten_lanes(k, d, 1, dot_bits(d));
    for (size i = 0; i < m; i++) {
      for (size t = 0; t < d; t++) q[t] = all(queries[i * d + t]);
      ints dot = all(0), query_shift = shorten_lanes(q, d, 1, dot_bits(d));
      for (size t = 0; t < d; t++) dot += q[t] * k[t];
      store(out + i * n + j, n - j, logit(dot, query_shift + key_shift, scale));
    }
  }
}

// softmax(logits) · values, for [m, n] and [n, d]. If `turned`, the logits are stored as [n, m].
KERNEL void exact_attend(size m, size n, size d, size turned, const int32_t *tables OF(4 * TABLE),
                         const int32_t *logits OF(m * n), const int32_t *values OF(n * d), int32_t *out OF(m * d),
                         int32_t *columns SCRATCH((n + 1) * up(d, LANES)), int32_t *row SCRATCH(n * LANES),
                         RANGE(parts(m, LANES))) {
  size pitch = up(d, LANES);
  int32_t *shifts = columns + n * pitch;
  for (size k = 0; k < d; k += LANES) {
    for (size j = 0; j < n; j++) *(ints *)(columns + j * pitch + k) = load(values + j * d + k, d - k);
    *(ints *)(shifts + k) = shorten_lanes((ints *)(columns + k), n, pitch / LANES, ROW_BITS);
  }
  ints *weights = (ints *)row;
  for (size i = first * LANES; i < last * LANES; i += LANES) {
    for (size j = 0; j < n; j++)
      weights[j] = turned ? load(logits + j * m + i, m - i) : gather(logits + i * n + j, strided(n, m - i));
    ints total = softmax(tables, weights, n);
    for (size k = 0; k < d; k++) {
      ints sum = all(0);
      for (size j = 0; j < n; j++) sum += weights[j] * columns[j * pitch + k];
      scatter(out + i * d + k, d, m - i, weighted_mean(sum, total, all(shifts[k])));
    }
  }
}

// `ops.contexts.local_attention`: within the window around each position of one half. A head has d channels.
KERNEL void exact_windows(size h, size w, size heads, size d, size side, size half, size scale, size penalty,
                          const int32_t *tables OF(4 * TABLE), const int32_t *qkv OF(h * w * 3 * heads * d),
                          const int32_t *biases OF((2 * side - 1) * (2 * side - 1) * heads),
                          int32_t *out OF(h * parts(w, 2) * side * side * heads * d),
                          int32_t *elements SCRATCH((side * side * (3 * d + 6) + d) * LANES),
                          RANGE(parts(h * parts(w, 2), LANES))) {
  size cells = side * side, c = heads * d, windows = h * parts(w, 2);
  ints *q = (ints *)elements, *k = q + cells * d, *v = k + cells * d, *q_shifts = v + cells * d;
  ints *k_shifts = q_shifts + cells, *places = k_shifts + cells, *inside = places + cells, *anchors = inside + cells;
  ints *weights = anchors + cells, *v_shifts = weights + cells;
  for (size p = first * LANES; p < last * LANES; p += LANES) {
    ints numbers = (int32_t)p + lane_numbers(), rows = quotient(numbers, all(parts(w, 2)));
    ints columns = 2 * (numbers - rows * (int32_t)parts(w, 2)) + ((rows + (int32_t)half) & 1);
    for (size i = 0; i < cells; i++) {
      ints y = rows + (int32_t)(i / side - side / 2), x = columns + (int32_t)(i % side - side / 2);
      inside[i] = (y >= 0) & (y < (int32_t)h) & (x >= 0) & (x < (int32_t)w);
      anchors[i] = inside[i] & -((y + x) & 1);
      places[i] = inside[i] & (y * (int32_t)w + x) * (int32_t)(3 * c);
    }
    for (size head = 0; head < heads; head++) {
      for (size part = 0; part < 3; part++)  // a head reads interleaved channels, and writes consecutive ones
        for (size i = 0; i < cells; i++)
          for (size t = 0; t < d; t++)
            q[(part * cells + i) * d + t] = inside[i] & gather(qkv + part * c + t * heads + head, places[i]);
      for (size i = 0; i < cells; i++) {
        q_shifts[i] = shorten_lanes(q + i * d, d, 1, dot_bits(d));
        k_shifts[i] = shorten_lanes(k + i * d, d, 1, dot_bits(d));
      }
      for (size t = 0; t < d; t++) v_shifts[t] = shorten_lanes(v + t, cells, d, ROW_BITS);
      for (size i = 0; i < cells; i++) {
        const int32_t *offsets = biases + ((i / side + side - 1) * (2 * side - 1) + i % side + side - 1) * heads + head;
        for (size down = 0, j = 0; down < side; down++)
          for (size across = 0; across < side; across++, j++) {
            ints dot = all(0);
            for (size t = 0; t < d; t++) dot += q[i * d + t] * k[j * d + t];
            ints bias = ~(anchors[i] & anchors[j]) & (int32_t)penalty;
            bias += offsets[-(down * (2 * side - 1) + across) * heads];
            weights[j] = logit(dot, q_shifts[i] + k_shifts[j], scale) + bias;
          }
        ints total = softmax(tables, weights, cells);
        for (size t = 0; t < d; t++) {
          ints sum = all(0);
          for (size j = 0; j < cells; j++) sum += weights[j] * v[j * d + t];
          scatter(out + (p * cells + i) * c + head * d + t, cells * c, windows - p,
                  weighted_mean(sum, total, v_shifts[t]));
        }
      }
    }
  }
}
