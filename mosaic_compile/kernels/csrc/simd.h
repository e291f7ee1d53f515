// The multiply-accumulate instructions of each route. Everything else is plain C++.
#pragma once
#include <cstdint>
#include <cstring>

#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

#if defined(MOSAIC_AVX2) || defined(MOSAIC_AVX512)
#define MOSAIC_SIMD
#include <immintrin.h>

#ifdef MOSAIC_AVX512
constexpr int LANES = 16;
constexpr int TILE_ROWS = 12;  // 24 of the 32 registers accumulate.
using Narrow = int8_t;         // What two int8 operands are multiplied as.
#else
constexpr int LANES = 8;
constexpr int TILE_ROWS = 6;  // 12 of the 16 registers accumulate.
using Narrow = int16_t;       // AVX2's only byte product saturates, so bytes are widened.
#endif

typedef int32_t Vec __attribute__((vector_size(LANES * 4)));

template <class V = Vec>
INLINE V load(const void* from) {
  V value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

INLINE Vec broadcast(const void* from) { return Vec{} + load<int32_t>(from); }

// Adds to each lane of `sum` the dot product of the elements of type E in that lane of `a` and `b`.
// With bytes, `a` is unsigned.
template <class E>
INLINE void multiply_add(Vec& sum, const Vec& a, const Vec& b) {
#ifdef MOSAIC_AVX512
  if constexpr (sizeof(E) == 1)
    sum = (Vec)_mm512_dpbusd_epi32((__m512i)sum, (__m512i)a, (__m512i)b);
  else
    sum = (Vec)_mm512_dpwssd_epi32((__m512i)sum, (__m512i)a, (__m512i)b);
#else
  // As intrinsics, GCC hoists the multiplications and spills the accumulators.
  Vec product;
  asm("vpmaddwd %3, %2, %1\n\tvpaddd %1, %0, %0" : "+x"(sum), "=&x"(product) : "x"(a), "x"(b));
#endif
}

// 2 * LANES bytes, as 16-bit integers.
INLINE Vec widen(const int8_t* from) {
#ifdef MOSAIC_AVX512
  return (Vec)_mm512_cvtepi8_epi16(load<__m256i>(from));
#else
  return (Vec)_mm256_cvtepi8_epi16(load<__m128i>(from));
#endif
}

// Modulo 2^32 as uint32_t, and exactly as double.
template <class Sum>
INLINE Sum lane_sum(const Vec& value) {
  typedef int32_t Quad __attribute__((vector_size(16)));
  typedef Sum Sums __attribute__((vector_size(4 * sizeof(Sum))));
  Quad parts[LANES / 4];
  Sums sum{};
  std::memcpy(parts, &value, sizeof value);
  UNROLL for (const Quad& part : parts) sum += __builtin_convertvector(part, Sums);
  return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}
#else
constexpr int LANES = 1;
using Narrow = int16_t;
#endif
