// The range coder of docs/format.md, which writes the same bytes as TensorFlow Compression's.
//
// The state is an interval of 2¹⁶ to 2³² values. A symbol narrows it, and once it is down to 2¹⁶ it is widened by a
// 16-bit word. A value outside its table is the table's last symbol, then its distance in Elias gamma code, and a sign.
//
// `layout` holds three numbers for each table: where it starts in `cdf`, its count of ordinary symbols, and its lowest
// value. `RangeCoder` has checked them, and that each CDF rises to 2¹⁶. A function returns -1 for an unknown table.

#define TOTAL 65536

typedef struct {
  uint64_t width, base;
  uint8_t *start, *next;
} Encoder;

INLINE void carry(Encoder *e) {
  for (uint8_t *byte = e->next; byte > e->start && !++*--byte;) continue;
}

INLINE void encode_interval(Encoder *e, uint64_t low, uint64_t high) {
  uint64_t step = e->width * low >> 16;
  e->width = (e->width * high >> 16) - step;
  e->base += step;
  if (e->base >> 32) carry(e), e->base &= UINT32_MAX;
  if (e->width <= TOTAL) {
    *e->next++ = e->base >> 24, *e->next++ = e->base >> 16;
    e->base = (e->base & 0xFFFF) << 16, e->width <<= 16;
  }
}

// Returns the stream's length. A value takes at most 16 + 66 bits.
KERNEL size range_encode(size tables, size entries, size n, const int32_t *layout OF(3 * tables),
                         const int32_t *cdf OF(entries), const int32_t *indexes OF(n), const int32_t *values OF(n),
                         uint8_t *stream OF(12 * n + 4)) {
  Encoder e = {(uint64_t)1 << 32, 0, stream, stream};
  for (size i = 0; i < n; i++) {
    if (indexes[i] < 0 || indexes[i] >= tables) return -1;
    const int32_t *table = layout + 3 * indexes[i], *counts = cdf + table[0];
    size symbol = (size)values[i] - table[2], escape = table[1];
    if (symbol >= 0 && symbol < escape) {
      encode_interval(&e, counts[symbol], counts[symbol + 1]);
      continue;
    }
    encode_interval(&e, counts[escape], TOTAL);
    uint64_t distance = symbol < 0 ? -symbol : symbol - escape + 1, code = 2 * distance + (symbol < 0);
    for (int place = 2 * (64 - __builtin_clzll(distance)); place--;) {
      uint64_t bit = place < 64 && code >> place & 1;
      encode_interval(&e, bit << 15, (bit + 1) << 15);
    }
  }
  // The stream ends on the value in the interval that has the most zeros, and leaves those out.
  uint64_t top = e.base + e.width - 1, end = up(e.base, 1 << 24);
  if (top >> 32) {
    for (carry(&e); e.next > stream && !e.next[-1];) e.next--;
  } else {
    for (uint32_t rest = end <= top ? end : (uint64_t)up(e.base, 1 << 16); rest; rest <<= 8) *e.next++ = rest >> 24;
  }
  return e.next - stream;
}

typedef struct {
  uint64_t width, offset;
  size position, length;
  const uint8_t *stream;
} Decoder;

INLINE uint64_t next_byte(Decoder *d) { return d->position < d->length ? d->stream[d->position++] : 0; }

INLINE void decode_interval(Decoder *d, uint64_t low, uint64_t high) {
  uint64_t step = d->width * low >> 16;
  d->width = (d->width * high >> 16) - step;
  d->offset -= step;
  if (d->width <= TOTAL) {
    d->offset = d->offset << 8 | next_byte(d);
    d->offset = d->offset << 8 | next_byte(d);
    d->width <<= 16;
  }
}

INLINE int reaches(const Decoder *d, uint64_t count) { return d->width * count >> 16 <= d->offset; }

static int decode_bit(Decoder *d) {
  uint64_t bit = reaches(d, TOTAL / 2);
  decode_interval(d, bit << 15, (bit + 1) << 15);
  return bit;
}

INLINE int32_t decode_value(Decoder *d, const int32_t *table, const int32_t *cdf) {
  const int32_t *counts = cdf + table[0];
  size escape = table[1], symbol = least(most(-table[2], 0), escape);  // the value 0 is the likeliest
  if (!reaches(d, counts[symbol]) || reaches(d, counts[symbol + 1])) {
    symbol = 0;
    for (size left = escape + 1; left > 1; left -= left / 2)
      symbol += reaches(d, counts[symbol + left / 2]) ? left / 2 : 0;
  }
  decode_interval(d, counts[symbol], counts[symbol + 1]);
  if (symbol < escape) return symbol + table[2];
  size zeros = 0, code = 1;
  while (!decode_bit(d) && zeros < 29) zeros++;  // the bound is on what a damaged stream can ask for
  for (size i = 0; i <= zeros; i++) code = code << 1 | decode_bit(d);
  return (code & 1 ? -(code >> 1) : escape - 1 + (code >> 1)) + table[2];
}

// `state` holds the width, the offset and the position of the next byte.
KERNEL size range_decode(size tables, size entries, size length, size n, const int32_t *layout OF(3 * tables),
                         const int32_t *cdf OF(entries), const uint8_t *stream OF(length), int64_t *state OF(3),
                         const int32_t *indexes OF(n), int32_t *values OF(n)) {
  Decoder d = {state[0], state[1], most(state[2], 0), length, stream};
  for (size i = 0; i < n; i++) {
    if (indexes[i] < 0 || indexes[i] >= tables) return -1;
    values[i] = decode_value(&d, layout + 3 * indexes[i], cdf);
  }
  state[0] = d.width, state[1] = d.offset, state[2] = d.position;
  return 0;
}
