// The C interface that native.py loads. It is not linked against Python or libtorch.
// Sizes and strides count elements. Each function returns 0, or 1 when memory ran out.
#include <new>

#include "rows.h"

#define EXPORT extern "C" __attribute__((visibility("default"))) int

namespace {

template <class Body>
int guarded(Body body) {
  try {
    body();
    return 0;
  } catch (const std::bad_alloc&) {
    return 1;
  }
}

template <class Body>
int for_rows(Size rows, Size work_per_row, Size threads, Body body) {
  int failed = 0;
#pragma omp parallel for schedule(static) num_threads(threads) \
    reduction(| : failed) if (rows > 1 && rows * work_per_row > 16384)
  for (Size row = 0; row < rows; ++row) failed |= guarded([&] { body(row); });
  return failed;
}

void read_row(const void* x, Size is_double, Size offset, Size n, double* to) {
  if (is_double)
    std::copy_n(static_cast<const double*>(x) + offset, n, to);
  else
    std::copy_n(static_cast<const float*>(x) + offset, n, to);
}

}  // namespace

// Bit 0: AVX2. Bit 1: AVX-512. Bit 2: its VNNI instructions.
EXPORT mosaic_cpu_features() {
#ifdef __x86_64__
  const bool avx512 = __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
  return (__builtin_cpu_supports("avx2") ? 1 : 0) | (avx512 ? 2 : 0) |
         (__builtin_cpu_supports("avx512vnni") ? 4 : 0);
#else
  return 0;
#endif
}

// Multiplies from registers, to measure the peak rate. Returns the int8 products in one round.
EXPORT mosaic_spin(Size threads, Size rounds) {
#ifdef MOSAIC_SIMD
  static volatile int32_t opaque = 1;  // Keeps the compiler from removing the work.
#pragma omp parallel num_threads(threads)
  {
    const int32_t seed = opaque;
    Vec sums[12], operand = Vec{} + seed, parts[] = {operand, operand}, total = {};
    UNROLL for (int i = 0; i < 12; ++i)
      sums[i] = operand + i;
    for (Size round = 0; round < rounds; ++round) UNROLL
      for (int i = 0; i < 12; ++i) Residues::multiply_add(sums[i], parts, operand);
    UNROLL for (int i = 0; i < 12; ++i)
      total ^= sums[i];
#pragma omp critical
    opaque = lane_sum<uint32_t>(total);
  }
  return threads * 12 * sizeof(Vec) / sizeof(Residues::Element);
#else
  return 0;
#endif
}

// The depth must be at most 65,536.
EXPORT mosaic_limb_product(Size threads, Layout layout, Size tokens, Size rows, Size depth, const int8_t* x,
                           Size x_limb, Size x_row, const int8_t* w, Size w_limb, Size w_row, int8_t* out,
                           Size out_limb, Size out_token, Size out_row) {
  return guarded([&] {
    Product p{{}, {}, {}, tokens, rows, depth, int(threads)};
    const auto write = [&](int limb, const uint32_t* sums, Size width, Size token, Size count, Size row,
                           Size height) {
      for (Size t = 0; t < count; ++t) {
        int8_t* to = out + limb * out_limb + (token + t) * out_token + row * out_row;
        for (Size r = 0; r < height; ++r) to[r * out_row] = static_cast<int8_t>(sums[r * width + t]);
      }
    };
    if (layout == RESIDUES) {
      p.terms = {{0, 0, 1}};
      for (int limb = 0; limb < 4; ++limb) {
        p.x = {{Plane::BYTES, x + limb * x_limb, x_row, int16_t(PRIMES[limb])}};
        p.w = {{Plane::BYTES, w + limb * w_limb, w_row}};
        multiply<Residues, uint32_t>(
            p, [&](uint32_t* sums, Size width, Size token, Size count, Size row, Size height) {
              const double prime = PRIMES[limb];
              for (Size i = 0; i < height * width; ++i) sums[i] = int32_t(centred(int32_t(sums[i]), prime));
              write(limb, sums, width, token, count, row, height);
            });
      }
      return;
    }
    for (int i = 0; i < 4; ++i) {
      p.x.push_back({Plane::BYTES, x + i * x_limb, x_row});
      p.w.push_back({Plane::BYTES, w + i * w_limb, w_row});
      for (int j = 0; i + j < 4; ++j) p.terms.push_back({j, i, 1u << 8 * (i + j)});
    }
    multiply<Digits, uint32_t>(
        p, [&](uint32_t* sums, Size width, Size token, Size count, Size row, Size height) {
          for (int limb = 0; limb < 4; ++limb) {
            write(limb, sums, width, token, count, row, height);
            for (Size i = 0; i < height * width; ++i) sums[i] = (sums[i] + 0x80) >> 8;
          }
        });
  });
}

// One operand holds bytes in [-127, 127], and the other ring elements, which are multiplied as two
// 16-bit halves. The depth must be at most 16,384.
EXPORT mosaic_small_product(Size threads, Layout layout, Size tokens, Size rows, Size depth, Size x_is_small,
                            const void* x, Size x_row, const void* w, Size w_row, int32_t* out,
                            Size out_token) {
  return guarded([&] {
    Product p{{}, {}, {}, tokens, rows, depth, int(threads)};
    if (x_is_small) {
      p.x = {{Plane::BYTES, x, x_row}};
      p.w = {{Plane::LOW, w, w_row}, {Plane::HIGH, w, w_row}};
      p.terms = {{0, 0, 1}, {0, 1, 1 << 16}};
    } else {
      p.x = {{Plane::LOW, x, x_row}, {Plane::HIGH, x, x_row}};
      p.w = {{Plane::BYTES, w, w_row}};
      p.terms = {{0, 0, 1}, {1, 0, 1 << 16}};
    }
    multiply<Words, double>(p, [&](double* sums, Size width, Size token, Size count, Size row, Size height) {
      int32_t* reduced = scratch<int32_t, 4>(ROW_BLOCK * TOKEN_BLOCK);
      reduce_row(layout, sums, (height - 1) * width + count, reduced);
      for (Size t = 0; t < count; ++t) {
        int32_t* to = out + (token + t) * out_token + row;
        for (Size r = 0; r < height; ++r) to[r] = reduced[r * width + t];
      }
    });
  });
}

// out[row][j] = sum over i of values[row][i] * dense[columns[row][i]][j], modulo 2^32.
EXPORT mosaic_sparse_product(Size threads, Size rows, Size entries, Size width, const int16_t* columns,
                             const uint32_t* values, const uint32_t* dense, uint32_t* out) {
  return for_rows(rows, entries * width, threads, [&](Size row) {
    uint32_t* __restrict to = out + row * width;
    std::fill_n(to, width, 0);
    for (Size i = row * entries; i < (row + 1) * entries; ++i) {
      const uint32_t *from = dense + columns[i] * width, value = values[i];
      for (Size j = 0; j < width; ++j) to[j] += value * from[j];
    }
  });
}

EXPORT mosaic_to_limbs(Size threads, Layout layout, Size rows, Size n, const int32_t* values, Size values_row,
                       const int32_t* addend, Size addend_row, int8_t* out) {
  return for_rows(rows, n, threads, [&](Size row) {
    split_row(layout, values + row * values_row, addend ? addend + row * addend_row : nullptr, n,
              out + row * n, rows * n);
  });
}

EXPORT mosaic_from_limbs(Size threads, Layout layout, Size rows, Size n, const int8_t* limbs,
                         Size limb_stride, Size row_stride, int32_t* out) {
  return for_rows(rows, n, threads, [&](Size row) {
    combine_row(layout, limbs + row * row_stride, limb_stride, nullptr, nullptr, n, out + row * n);
  });
}

// Writes the largest magnitude in each limb.
EXPORT mosaic_limb_peaks(Size threads, Size count, const int8_t* limbs, int32_t* peaks) {
  return for_rows(4, count / 16, threads, [&](Size limb) {
    int8_t low = 0, high = 0;
    for (const int8_t *at = limbs + limb * count, *end = at + count; at < end; ++at) {
      const int8_t value = *at;
      low = value < low ? value : low, high = value > high ? value : high;
    }
    peaks[limb] = std::max<int32_t>(-low, high);
  });
}

EXPORT mosaic_transpose(Size threads, Size rows, Size n, const int8_t* limbs, int8_t* out) {
  constexpr Size TILE = 64;
  return for_rows(4, rows * n, threads, [&, rows, n](Size limb) {
    const int8_t* from = limbs + limb * rows * n;
    int8_t* __restrict to = out + limb * rows * n;
    int8_t tile[TILE][TILE];  // Rows a power of two apart would evict each other from the cache.
    for (Size i = 0; i < rows; i += TILE)
      for (Size j = 0; j < n; j += TILE) {
        const Size height = std::min(TILE, rows - i), width = std::min(TILE, n - j);
        for (Size a = 0; a < height; ++a) std::memcpy(tile[a], from + (i + a) * n + j, width);
        for (Size b = 0; b < width; ++b)
          for (Size a = 0; a < height; ++a) to[(j + b) * rows + i + a] = tile[a][b];
      }
  });
}

// The same work for every sample, whatever its value.
EXPORT mosaic_noise(Size, Size count, const int64_t* words, Size levels, const int64_t* thresholds,
                    int8_t* out) {
  for (Size first = 0; first < count; first += CHUNK) {
    const Size size = std::min(CHUNK, count - first);
    const int64_t* from = words + first;
    int64_t magnitude[CHUNK] = {};
    for (Size level = 0; level < levels; ++level)
      for (Size k = 0; k < size; ++k)
        magnitude[k] += (from[k] & std::numeric_limits<int64_t>::max()) < thresholds[level];
    for (Size k = 0; k < size; ++k) {
      const int64_t sign = from[k] >> 63;
      out[first + k] = static_cast<int8_t>((magnitude[k] ^ sign) - sign);
    }
  }
  return 0;
}

EXPORT mosaic_rotate(Size threads, Size rows, Size n, const void* x, Size is_double, Size x_row,
                     const int8_t* signs, Size passes, Size block, double* out) {
  return for_rows(rows, n, threads, [&](Size row) {
    read_row(x, is_double, row * x_row, n, out + row * n);
    rotate_row(out + row * n, n, signs, passes, block);
  });
}

// Rotates and quantizes. With a mask it writes the masked limbs, and without one the integers.
EXPORT mosaic_encode(Size threads, Layout layout, Size rows, Size n, const void* x, Size is_double,
                     Size x_row, const int8_t* signs, Size passes, Size block, Size by_peak,
                     const int32_t* mask, Size mask_row, void* out, double* steps, double limit) {
  return for_rows(rows, n, threads, [&](Size row) {
    double* values = scratch<double, 3>(n);
    int32_t* integers = mask ? scratch<int32_t, 4>(n) : static_cast<int32_t*>(out) + row * n;
    read_row(x, is_double, row * x_row, n, values);
    rotate_row(values, n, signs, passes, block);
    steps[row] = quantize_row(values, n, limit, by_peak, integers);
    if (mask)
      split_row(layout, integers, mask + row * mask_row, n, static_cast<int8_t*>(out) + row * n, rows * n);
  });
}

// Recombines the limbs, takes off both corrections, rescales and adds the bias, which may be null.
EXPORT mosaic_decode(Size threads, Layout layout, Size rows, Size n, const int8_t* limbs, Size limb_stride,
                     Size row_stride, const int32_t* first, Size first_row, const int32_t* second,
                     Size second_row, const double* token_steps, const double* weight_steps,
                     const double* bias, Size is_double, void* out) {
  return for_rows(rows, n, threads, [&](Size row) {
    int32_t* integers = scratch<int32_t, 4>(n);
    combine_row(layout, limbs + row * row_stride, limb_stride, first + row * first_row,
                second + row * second_row, n, integers);
    if (is_double)
      rescale_row(integers, n, token_steps[row], weight_steps, bias, static_cast<double*>(out) + row * n);
    else
      rescale_row(integers, n, token_steps[row], weight_steps, bias, static_cast<float*>(out) + row * n);
  });
}
