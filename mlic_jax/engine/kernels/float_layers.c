// Float layers that have no matrix product.
//
// Elementwise work comes as a chain of links, so that a convolution can do it while its results are in the cache.
// A link is three numbers: its operation, the address of its other operand if it has one, and whether that is a tensor
// of the result's size, as opposed to one number.

enum { ADD, MUL, GELU, LOGISTIC, TANH, SQRT, RSQRT, LOG_MAGNITUDE, SIGNED_LOG };

INLINE floats link_of(size operation, floats x, floats other) {
  switch (operation) {
    case ADD: return x + other;
    case MUL: return x * other;
    case GELU: return float_gelu(x);
    case LOGISTIC: return float_logistic(x);
    case TANH: return float_tanh(x);
    case SQRT: return square_root(x);
    case RSQRT: return 1 / square_root(x);
    case LOG_MAGNITUDE: return float_log(1 + absolute(x));
    default: return (floats)((ints)float_log(1 + absolute(x)) | ((ints)x & INT32_MIN));
  }
}

INLINE void run_link(size operation, const float *operand, size is_tensor, const float *x, float *out,
                     size start, size stop) {
  floats number = all_floats(operand ? *operand : 0);
  for (size i = start; i < stop; i += LANES) {
    floats other = is_tensor ? load_floats(operand + i, stop - i) : number;
    store_floats(out + i, stop - i, link_of(operation, load_floats(x + i, stop - i), other));
  }
}

// On the elements from `start` to before `stop`. x may be `out`. The commonest link gets a loop of its own.
static void run_chain(size links, const int64_t *chain, const float *x, float *out,
                     size start, size stop) {
  for (const int64_t *link = chain; link < chain + 3 * links; link += 3, x = out) {
    if (link[0] == GELU) run_link(GELU, 0, 0, x, out, start, stop);
    else run_link(link[0], (const float *)(intptr_t)link[1], link[2], x, out, start, stop);
  }
}

KERNEL void float_map(size n, size links, const int64_t *chain OF(3 * links), const float *x OF(n), float *out OF(n),
                      RANGE(parts(n, LANES))) {
  run_chain(links, chain, x, out, first * LANES, least(last * LANES, n));
}

// `ops.lapping.filter_edges`, in place, along the middle axis of x. `columns` is the matrix's transpose.
KERNEL void float_edges(size outer, size length, size inner, const float *columns OF(16 * 16),
                        float *x OF(outer * length * inner), RANGE(outer * (length / 16 - 1))) {
  for (size edge = first; edge < last; edge++) {
    float *span = x + (edge / (length / 16 - 1) * length + edge % (length / 16 - 1) * 16 + 8) * inner;
    floats sums[16];
    if (inner < LANES) {  // the lanes hold the span's own pixels
      for (size k = 0; k < inner; k++) {
        UNROLLED for (int v = 0; v < 16 / LANES; v++) {
          sums[v] = all_floats(0);
          for (int j = 0; j < 16; j++)
            sums[v] = add_product(sums[v], span[j * inner + k], ((const floats *)(columns + 16 * j))[v]);
        }
        for (int i = 0; i < 16; i++) span[i * inner + k] = sums[i / LANES][i % LANES];
      }
      continue;
    }
    for (size k = 0; k < inner; k += LANES) {
      UNROLLED for (int i = 0; i < 16; i++) sums[i] = all_floats(0);
      for (int j = 0; j < 16; j++) {
        floats line = load_floats(span + j * inner + k, inner - k);
        UNROLLED for (int i = 0; i < 16; i++) sums[i] = add_product(sums[i], columns[16 * j + i], line);
      }
      UNROLLED for (int i = 0; i < 16; i++) store_floats(span + i * inner + k, inner - k, sums[i]);
    }
  }
}
