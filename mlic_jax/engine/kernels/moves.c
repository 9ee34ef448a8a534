// What NumPy does slowly, since it goes a few channels at a time. These take 32-bit words of either arithmetic.

// out[2h + i, 2w + j, k] = x[h, w, 4k + 2i + j]
KERNEL void pixel_shuffle(size h, size w, size c, const int32_t *restrict x OF(h * w * 4 * c),
                          int32_t *restrict out OF(h * w * 4 * c), RANGE(h)) {
  for (size row = first; row < last; row++)
    for (size column = 0; column < w; column++) {
      const int32_t *from = x + (row * w + column) * 4 * c;
      int32_t *above = out + (4 * row * w + 2 * column) * c, *below = above + 2 * w * c;
      for (size k = 0; k < c; k++)
        above[k] = from[4 * k], above[c + k] = from[4 * k + 1],
        below[k] = from[4 * k + 2], below[c + k] = from[4 * k + 3];
    }
}

// Each of the eight neighbours minus the position itself, or 0 outside the picture.
KERNEL void differences(size h, size w, size c, size is_exact, const int32_t *x OF(h * w * c),
                        int32_t *out OF(h * w * 8 * c), RANGE(h)) {
  for (size row = first; row < last; row++)
    for (size column = 0; column < w; column++)
      for (size k = 0; k < c; k += LANES) {
        ints own = load(x + (row * w + column) * c + k, c - k);
        UNROLLED for (int n = 0; n < 8; n++) {
          size i = row + (n + n / 4) / 3 - 1, j = column + (n + n / 4) % 3 - 1;
          ints other = i >= 0 && i < h && j >= 0 && j < w ? load(x + (i * w + j) * c + k, c - k) : own;
          ints gap = is_exact ? add(other, -own) : (ints)((floats)other - (floats)own);
          store(out + ((row * w + column) * 8 + n) * c + k, c - k, gap);
        }
      }
}
