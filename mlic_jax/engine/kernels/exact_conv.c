// Exact convolutions. Each row of inputs is shortened to 13 bits, multiplied by a tap, and scaled back.

typedef struct {
  const int32_t *packed;
  const ints *shifts;  // [panel][tap][2]
  const ints *bias;
  size taps, depth;    // the depth counts pairs of channels
  size least_shift;
} Weights;

static Weights input_weights(Call *call, size taps, size c, size n) {
  Weights w = {.taps = taps, .depth = ceil_div(c, 2)};
  w.packed = input(call, INT32, round_up(n, PANEL) * taps * w.depth);
  w.shifts = input(call, INT32, round_up(n, PANEL) * taps);
  w.least_shift = number(call);
  w.bias = input(call, INT32, round_up(n, PANEL));
  return w;
}

// A group's shortened inputs: for each tap, GROUP rows that are `pitch` apart, and their shifts.
typedef struct {
  int16_t *rows;
  int32_t *shifts;
  size pitch;
} Inputs;

static Inputs scratch_inputs(Call *call, size taps, size c) {
  Inputs inputs = {.pitch = round_up(c, LANES)};
  inputs.rows = SCRATCH(int16_t, taps * GROUP * inputs.pitch);
  inputs.shifts = SCRATCH(int32_t, taps * GROUP);
  return inputs;
}

INLINE void shorten_row(const int32_t *row, size c, Inputs inputs, size index) {
  ints peaks = splat(0);
  for (size k = 0; k < c; k += LANES) peaks |= abs_ints(load(row + k, c - k));
  int32_t bits = 1;
  for (int i = 0; i < LANES; i++) bits |= peaks[i];
  int32_t shift = max(32 - __builtin_clz(bits) - ROW_BITS, 0);
  shorts *to = (shorts *)(inputs.rows + index * inputs.pitch);
  for (size k = 0; k < c; k += LANES) to[k / LANES] = convert(shift_down(load(row + k, c - k), splat(shift)), shorts);
  inputs.shifts[index] = shift;
}

// Multiplies ROWS rows from `first` by one tap of the panel at `column`, and scales the products back.
INLINE void multiply_tap(Inputs inputs, size first, size count, Weights w, size column, size tap, int vectors,
                         Lines *lines, ints sums[ROWS][2]) {
  size slot = column / PANEL * w.taps + tap;
  const int16_t *rows = inputs.rows + tap * GROUP * inputs.pitch;
  Product product = {rows, inputs.pitch / 2, first, count, w.packed + slot * PANEL * w.depth, w.depth, lines};
  multiply_pairs(product, vectors, sums);
  UNROLLED for (int r = 0; r < ROWS; r++) {
    int32_t row_shift = inputs.shifts[tap * GROUP + min(first + r, count - 1)];
    UNROLLED for (int v = 0; v < vectors; v++) {
      // If the smallest weight shift exceeds the row's, only right shifts occur, so skip saturation.
      ints shift = w.shifts[2 * slot + v] - row_shift;
      sums[r][v] = w.least_shift > row_shift ? rescale_down(sums[r][v], shift) : rescale(sums[r][v], shift);
    }
  }
}

// Adds one tap's products to a block's results, at column k of that block. The first tap starts from the bias.
INLINE void add_tap(Inputs inputs, Weights w, Block block, size k, size tap, int vectors, Lines *lines,
                    int32_t *results) {
  for (size p = 0; p < block.count; p += ROWS) {
    ints sums[ROWS][2];
    multiply_tap(inputs, p, block.count, w, block.column + k, tap, vectors, lines, sums);
    UNROLLED for (int r = 0; r < ROWS; r++) {
      UNROLLED for (int v = 0; v < vectors; v++) {
        int32_t *total = results + (p + r) * block.width + k + v * LANES;
        size n = block.width - k - v * LANES;
        store(total, n, add(tap ? load(total, n) : w.bias[(block.column + k) / LANES + v], sums[r][v]));
      }
    }
  }
}

// Any size but 3×3: the bias, plus each tap's product in turn.
KERNEL(exact_conv) {
  Parts x = input_parts(call, INT32);
  const Tensor *out = output_tensor(call, INT32, positions_of(x.first));
  size taps = x.first->down.window * x.first->across.window;
  size c = x.columns / max(taps, 1);
  size n = columns_of(out);
  Weights w = input_weights(call, taps, c, n);
  Inputs inputs = scratch_inputs(call, taps, c);
  int32_t *packed = SCRATCH(int32_t, GROUP * c);
  int32_t *results = SCRATCH(int32_t, GROUP * STRIP);
  Lines lines = {SCRATCH(const void *, MOST_LINES)};
  if (!begin(call, ceil_div(positions_of(out), GROUP), positions_of(out) * taps * c * n / 80)) return;
  for (size item = call->first; item < call->last; item++) {
    Block block = group_of(out, item, GROUP);
    for (size tap = 0; tap < taps; tap++) {
      read_parts(x, (Block){block.start, block.count, tap * c, c}, packed);
      for (size p = 0; p < block.count; p++) shorten_row(packed + p * c, c, inputs, tap * GROUP + p);
    }
    list_group(x, out, item, &lines);
    for (block.column = 0; block.column < n; block.column += STRIP) {
      block.width = min(STRIP, n - block.column);
      for (size k = 0; k < block.width; k += PANEL) {
        for (size tap = 0; tap < taps; tap++) {
          if (block.width - k > LANES) add_tap(inputs, w, block, k, tap, 2, &lines, results);
          else add_tap(inputs, w, block, k, tap, 1, &lines, results);
        }
      }
      write_block(out, block, results);
    }
  }
}

// Winograd's F(2, 3) in place, on four values that are `step` apart.
INLINE void transform_four_inputs(ints *x, int step) {
  ints second = x[step];
  x[0] = add(x[0], -x[2 * step]);
  x[1 * step] = add(second, x[2 * step]);
  x[2 * step] = add(x[2 * step], -second);
  x[3 * step] = add(second, -x[3 * step]);
}

INLINE void transform_four_products(ints *x, int step) {
  x[0] = add(add(x[0], x[step]), x[2 * step]);
  x[step] = add(add(x[step], -x[2 * step]), -x[3 * step]);
}

// Transforms the 4×4 inputs of a tile, into 16 rows that are `pitch` apart.
INLINE void exact_tile_inputs(const Tensor *x, Point corner, const int32_t *zeros, int32_t *rows, size pitch) {
  const int32_t *from[16];
  for (int t = 0; t < 16; t++) from[t] = tap_at(x, corner, t / 4, t % 4, zeros);
  for (size k = 0; k < x->channels; k += LANES) {
    ints tile[16];
    UNROLLED for (int t = 0; t < 16; t++) tile[t] = load(from[t] + k, x->channels - k);
    UNROLLED for (int j = 0; j < 4; j++) transform_four_inputs(tile + j, 4);
    UNROLLED for (int i = 0; i < 4; i++) transform_four_inputs(tile + 4 * i, 1);
    UNROLLED for (int t = 0; t < 16; t++) *(ints *)(rows + t * pitch + k) = tile[t];
  }
}

typedef ints ExactTerms[GROUP + 1][2];

// Does what `float_tile_outputs` does, for 2×2 outputs.
INLINE void exact_tile_outputs(ExactTerms *terms, Block group, size p, size k, const ints *bias, int32_t *results) {
  ints tile[16];
  UNROLLED for (int t = 0; t < 16; t++) tile[t] = terms[t][p][k / LANES % 2];
  UNROLLED for (int i = 0; i < 4; i++) transform_four_products(tile + 4 * i, 1);
  UNROLLED for (int j = 0; j < 2; j++) transform_four_products(tile + j, 4);
  UNROLLED for (int i = 0; i < 2; i++) {
    UNROLLED for (int j = 0; j < 2; j++) {
      ints total = add(tile[4 * i + j], bias[(group.column + k) / LANES]);
      store(results + ((i * GROUP + p) * 2 + j) * group.width + k, group.width - k, total);
    }
  }
}

KERNEL(exact_winograd) {
  const Tensor *x = input_windows(call, INT32, 3);
  const Tensor *out = output_tensor(call, INT32, positions_of(x));
  size c = x->channels;
  size n = columns_of(out);
  Weights w = input_weights(call, 16, c, n);
  Inputs inputs = scratch_inputs(call, 16, c);
  int32_t *zeros = SCRATCH(int32_t, c);
  int32_t *wide = SCRATCH(int32_t, 16 * inputs.pitch);
  ExactTerms *terms = SCRATCH(ExactTerms, 16);
  int32_t *results = SCRATCH(int32_t, 4 * GROUP * STRIP);
  Lines lines = {SCRATCH(const void *, MOST_LINES)};
  size tiles = ceil_div(x->down.count, 2) * ceil_div(x->across.count, 2);
  if (!begin(call, ceil_div(tiles, GROUP), tiles * 16 * c * n / 60)) return;
  fill(zeros, c, 0);
  for (size item = call->first; item < call->last; item++) {
    Block group = tiles_of(x, 2, item);
    for (size p = 0; p < group.count; p++) {
      exact_tile_inputs(x, corner_of(x, 2, group.start + p), zeros, wide, inputs.pitch);
      for (size tap = 0; tap < 16; tap++) shorten_row(wide + tap * inputs.pitch, inputs.pitch, inputs, tap * GROUP + p);
    }
    list_tiles(x, out, 2, item, &lines);
    for (; group.column < n; group.column += STRIP) {
      group.width = min(STRIP, n - group.column);
      for (size k = 0; k < group.width; k += PANEL) {
        for (size tap = 0; tap < 16; tap++) {
          for (size p = 0; p < group.count; p += ROWS) {
            ints sums[ROWS][2];
            multiply_tap(inputs, p, group.count, w, group.column + k, tap, 2, &lines, sums);
            UNROLLED for (int r = 0; r < ROWS; r++)
              UNROLLED for (int v = 0; v < 2; v++) terms[tap][p + r][v] = sums[r][v];
          }
        }
        for (size p = 0; p < group.count; p++)
          for (size j = k; j < min(k + PANEL, group.width); j += LANES)
            exact_tile_outputs(terms, group, p, j, w.bias, results);
      }
      write_tiles(x, out, 2, group, results);
    }
  }
}
