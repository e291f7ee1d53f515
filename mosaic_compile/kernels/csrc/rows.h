// The element-wise steps, one row at a time, so that a fused pass stays in the cache.
#pragma once
#include <cmath>
#include <limits>

#include "product.h"

enum Layout : int64_t { RESIDUES, DIGITS };

constexpr Size CHUNK = 512;  // Temporaries of this length stay in the L1 cache.
constexpr double PRIMES[4] = {251, 241, 239, 233};
constexpr double PRODUCT_OF_PRIMES = 251.0 * 241 * 239 * 233;
// Adding 0x80 to every byte turns signed digits into unsigned ones.
constexpr uint32_t DIGIT_BIAS = 0x80808080u;

// Rounds half to even, for magnitudes below 2^51, on any instruction set.
INLINE double nearest(double value) { return (value + 0x1.8p52) - 0x1.8p52; }

// The centred remainder. An odd modulus has no ties, and below 2^40 rounding cannot cross one.
INLINE double centred(double value, double modulus) {
  return value - modulus * nearest(value * (1 / modulus));
}

// Centred ring elements, from integers below 2^53.
inline void reduce_row(Layout layout, const double* values, Size n, int32_t* out) {
  if (layout == DIGITS)
    for (Size k = 0; k < n; ++k) out[k] = int32_t(values[k] - 0x1p32 * nearest((values[k] + 0.5) * 0x1p-32));
  else
    for (Size k = 0; k < n; ++k)
      out[k] = int32_t(centred(centred(values[k], PRODUCT_OF_PRIMES), PRODUCT_OF_PRIMES));
}

// The integer that is 1 modulo the given prime and 0 modulo the others.
constexpr double crt_unit(int limb) {
  const int64_t prime = PRIMES[limb], others = PRODUCT_OF_PRIMES / prime;
  int64_t unit = others;
  while (unit % prime != 1) unit += others;
  return unit;
}

// The elements whose limbs lie `stride` apart, less two corrections, which may both be null.
inline void combine_row(Layout layout, const int8_t* limbs, Size stride, const int32_t* a, const int32_t* b,
                        Size n, int32_t* out) {
  constexpr double UNITS[2][4] = {{crt_unit(0), crt_unit(1), crt_unit(2), crt_unit(3)},
                                  {1, 0x1p8, 0x1p16, 0x1p24}};
  for (Size first = 0; first < n; first += CHUNK) {
    const Size count = std::min(CHUNK, n - first);
    double sums[CHUNK];
    for (Size k = 0; k < count; ++k) sums[k] = a ? -(double(a[first + k]) + b[first + k]) : 0;
    for (int limb = 0; limb < 4; ++limb)
      for (Size k = 0; k < count; ++k) sums[k] += limbs[limb * stride + first + k] * UNITS[layout][limb];
    reduce_row(layout, sums, count, out + first);
  }
}

template <class Float>
void rescale_row(const int32_t* values, Size n, double step, const double* steps, const double* bias,
                 Float* out) {
  if (bias)
    for (Size k = 0; k < n; ++k) out[k] = Float(values[k] * step * steps[k] + bias[k]);
  else
    for (Size k = 0; k < n; ++k) out[k] = Float(values[k] * step * steps[k]);
}

INLINE int8_t digit(uint32_t value, int limb) {
  return static_cast<int8_t>(((value + DIGIT_BIAS) ^ DIGIT_BIAS) >> 8 * limb);
}

// Writes the limbs of values + addend. The addend may be null.
inline void split_row(Layout layout, const int32_t* values, const int32_t* addend, Size n, int8_t* out,
                      Size stride) {
  static const int32_t zeros[CHUNK] = {};
  for (Size first = 0; first < n; first += CHUNK) {
    const Size count = std::min(CHUNK, n - first);
    const int32_t *a = values + first, *b = addend ? addend + first : zeros;
    if (layout == DIGITS) {
      for (int limb = 0; limb < 4; ++limb)
        for (Size k = 0; k < count; ++k)
          out[limb * stride + first + k] = digit(uint32_t(a[k]) + uint32_t(b[k]), limb);
      continue;
    }
    // Modulo two primes at once first, so that the rest fits single precision.
    for (int pair = 0; pair < 4; pair += 2) {
      const double both = PRIMES[pair] * PRIMES[pair + 1];
      float partial[CHUNK];
      for (Size k = 0; k < count; ++k) partial[k] = float(centred(double(a[k]) + b[k], both));
      for (int limb = pair; limb < pair + 2; ++limb) {
        const float prime = PRIMES[limb], inverse = 1 / prime;
        int8_t* to = out + limb * stride + first;
        for (Size k = 0; k < count; ++k)
          to[k] = int32_t(partial[k] - prime * ((partial[k] * inverse + 0x1.8p23f) - 0x1.8p23f));
      }
    }
  }
}

inline void hadamard(double* v, Size n) {
  Size span = 1;
  for (; span * 4 <= n; span *= 4)
    for (double* at = v; at < v + n; at += 4 * span) {
      const auto butterfly = [&](Size k) {
        const double a = at[k] + at[k + span], b = at[k] - at[k + span];
        const double c = at[k + 2 * span] + at[k + 3 * span], d = at[k + 2 * span] - at[k + 3 * span];
        at[k] = a + c, at[k + span] = b + d, at[k + 2 * span] = a - c, at[k + 3 * span] = b - d;
      };
      if (span == 1) {
        butterfly(0);
        continue;
      }
      for (Size first = 0; first < span; first += 4)
#pragma omp simd
        for (Size k = first; k < first + 4; ++k) butterfly(k);
    }
  if (span < n)
    for (Size k = 0; k < span; ++k) {
      const double a = v[k], b = v[k + span];
      v[k] = a + b, v[k + span] = a - b;
    }
}

// The first pass mixes the first `block` entries, and the second the last.
inline void rotate_row(double* v, Size n, const int8_t* signs, Size passes, Size block) {
  const double norm = 1 / std::sqrt(double(block));
  for (Size pass = 0; pass < passes; ++pass) {
    double* part = v + pass * (n - block);
    for (Size k = 0; k < block; ++k) part[k] *= signs[pass * block + k] * norm;
    hadamard(part, block);
  }
}

// Scales the row's peak or length to `limit`, rounds, and returns the size of one step.
// A row that is not finite becomes zeros with a NaN step.
inline double quantize_row(double* v, Size n, double limit, bool by_peak, int32_t* out) {
  constexpr int WAYS = 16;
  int64_t largest = 0;  // As integers, magnitudes keep their order, and NaN is the largest.
  for (Size k = 0; k < n; ++k) {
    int64_t bits;
    std::memcpy(&bits, v + k, 8);
    largest = std::max(largest, bits & std::numeric_limits<int64_t>::max());
  }
  double peak;
  std::memcpy(&peak, &largest, 8);
  const bool finite = std::isfinite(peak), usable = finite && peak >= std::numeric_limits<double>::min();
  const double inverse = usable ? 1 / peak : 0;
  for (Size k = 0; k < n; ++k) v[k] = usable ? v[k] * inverse : 0;
  double size = 1;
  if (!by_peak) {
    double squares[WAYS] = {}, total = 0;
    Size k = 0;
    for (; k + WAYS <= n; k += WAYS)
      for (int i = 0; i < WAYS; ++i) squares[i] += v[k + i] * v[k + i];
    for (; k < n; ++k) total += v[k] * v[k];
    for (double part : squares) total += part;
    size = std::max(1.0, std::sqrt(total));
  }
  const double factor = limit / size;
  for (Size k = 0; k < n; ++k) out[k] = static_cast<int32_t>(nearest(v[k] * factor));
  return usable ? peak / factor : finite ? 0 : std::numeric_limits<double>::quiet_NaN();
}
