// The range coder of docs/format.md, which writes the same bytes as TensorFlow Compression's.
//
// The state is an interval of 2¹⁶ to 2³² values. A symbol narrows it, and once it is down to 2¹⁶ it is widened by a
// 16-bit word. A value outside its table is the table's last symbol, then its distance in Elias gamma code, and a sign.
//
// A kernel's result is -1 if it meets an unknown table.

#define TOTAL 65536

// `BuiltInCoder` has checked that each table lies within `cdf`, and rises to 2¹⁶.
typedef struct {
  int32_t start, symbols, lowest;  // its place in `cdf`, its count of ordinary symbols, and the value of the first
} Table;

typedef struct {
  size count;
  const Table *list;
  const int32_t *cdf;
} Tables;

static Tables input_tables(Call *call) {
  Tables all = {next_length(call) / 3};
  all.list = input(call, INT32, 3 * all.count);
  all.cdf = input(call, INT32, next_length(call));
  return all;
}

typedef struct {
  uint64_t width, base;
  uint8_t *start, *next;
} Encoder;

INLINE void carry(Encoder *e) {
  for (size i = e->next - e->start - 1; i >= 0; i--) {
    e->start[i]++;
    if (e->start[i]) break;
  }
}

INLINE void encode_interval(Encoder *e, uint64_t low, uint64_t high) {
  uint64_t step = e->width * low >> 16;
  e->width = (e->width * high >> 16) - step;
  e->base += step;
  if (e->base >> 32) carry(e);
  e->base &= UINT32_MAX;
  if (e->width <= TOTAL) {
    *e->next++ = e->base >> 24;
    *e->next++ = e->base >> 16;
    e->base = (e->base & 0xFFFF) << 16;
    e->width <<= 16;
  }
}

INLINE void encode_value(Encoder *e, Table table, const int32_t *cdf, size value) {
  const int32_t *counts = cdf + table.start;
  size symbol = value - table.lowest;
  if (symbol >= 0 && symbol < table.symbols) {
    encode_interval(e, counts[symbol], counts[symbol + 1]);
    return;
  }
  encode_interval(e, counts[table.symbols], TOTAL);
  uint64_t distance = symbol < 0 ? -symbol : symbol - table.symbols + 1;
  uint64_t code = 2 * distance + (symbol < 0);
  for (int place = 2 * (64 - __builtin_clzll(distance)); place--;) {
    uint64_t bit = place < 64 && code >> place & 1;
    encode_interval(e, bit << 15, (bit + 1) << 15);
  }
}

// The result is the stream's length. A value takes at most 16 + 66 bits.
KERNEL(range_encode) {
  Tables all = input_tables(call);
  size n = next_length(call);
  const int32_t *indexes = input(call, INT32, n);
  const int32_t *values = input(call, INT32, n);
  uint8_t *stream = output(call, UINT8, 12 * n + 4);
  if (!begin(call, 1, 0)) return;
  Encoder e = {(uint64_t)1 << 32, 0, stream, stream};
  call->result = -1;
  for (size i = 0; i < n; i++) {
    if (indexes[i] < 0 || indexes[i] >= all.count) return;
    encode_value(&e, all.list[indexes[i]], all.cdf, values[i]);
  }
  // The stream ends on the value in the interval that has the most zeros, and leaves those out.
  uint64_t top = e.base + e.width - 1;
  if (top >> 32) {
    carry(&e);
    while (e.next > stream && !e.next[-1]) e.next--;
  } else {
    uint64_t end = round_up(e.base, 1 << 24);
    for (uint32_t rest = end <= top ? end : round_up(e.base, 1 << 16); rest; rest <<= 8) *e.next++ = rest >> 24;
  }
  call->result = e.next - stream;
}

typedef struct {
  uint64_t width, offset, position;
} Progress;

typedef struct {
  Progress at;
  Progress *saved;  // in an array of Python's, from call to call
  uint64_t length;
  const uint8_t *stream;
} Decoder;

INLINE Decoder input_stream(Call *call) {
  Decoder d = {.length = next_length(call)};
  d.stream = input(call, UINT8, d.length);
  d.saved = output(call, INT64, 3);
  return d;
}

INLINE uint64_t next_byte(Decoder *d) { return d->at.position < d->length ? d->stream[d->at.position++] : 0; }

INLINE void decode_interval(Decoder *d, uint64_t low, uint64_t high) {
  uint64_t step = d->at.width * low >> 16;
  d->at.width = (d->at.width * high >> 16) - step;
  d->at.offset -= step;
  if (d->at.width <= TOTAL) {
    d->at.offset = d->at.offset << 8 | next_byte(d);
    d->at.offset = d->at.offset << 8 | next_byte(d);
    d->at.width <<= 16;
  }
}

INLINE int reaches(const Decoder *d, uint64_t count) { return d->at.width * count >> 16 <= d->at.offset; }

INLINE int decode_bit(Decoder *d) {
  uint64_t bit = reaches(d, TOTAL / 2);
  decode_interval(d, bit << 15, (bit + 1) << 15);
  return bit;
}

INLINE int32_t decode_value(Decoder *d, Table table, const int32_t *cdf) {
  const int32_t *counts = cdf + table.start;
  size symbol = min(max(-table.lowest, 0), table.symbols);  // the value 0 is the likeliest
  if (!reaches(d, counts[symbol]) || reaches(d, counts[symbol + 1])) {
    symbol = 0;
    for (size left = table.symbols + 1; left > 1; left -= left / 2)
      symbol += reaches(d, counts[symbol + left / 2]) ? left / 2 : 0;
  }
  decode_interval(d, counts[symbol], counts[symbol + 1]);
  if (symbol < table.symbols) return symbol + table.lowest;
  size zeros = 0;
  while (!decode_bit(d) && zeros < 29) zeros++;  // the bound is on what a damaged stream can ask for
  size code = 1;
  for (size i = 0; i <= zeros; i++) code = code << 1 | decode_bit(d);
  return (code & 1 ? -(code >> 1) : table.symbols - 1 + (code >> 1)) + table.lowest;
}

KERNEL(range_decode) {
  Tables all = input_tables(call);
  Decoder d = input_stream(call);
  size n = next_length(call);
  const int32_t *indexes = input(call, INT32, n);
  int32_t *values = output(call, INT32, n);
  if (!begin(call, 1, 0)) return;
  d.at = *d.saved;
  call->result = -1;
  for (size i = 0; i < n; i++) {
    if (indexes[i] < 0 || indexes[i] >= all.count) return;
    values[i] = decode_value(&d, all.list[indexes[i]], all.cdf);
  }
  *d.saved = d.at;
  call->result = 0;
}
