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
constexpr int LANES = 16, REGISTERS = 32;
#else
constexpr int LANES = 8, REGISTERS = 16;
#endif

typedef int32_t Vec __attribute__((vector_size(LANES * 4)));

template <class V = Vec>
INLINE V load(const void* from) {
  V value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

INLINE Vec broadcast(const void* from) { return Vec{} + load<int32_t>(from); }

// Adds to each lane of `sum` the dot product of the two 16-bit integers in that lane of `a` and `b`.
INLINE void add_word_products(Vec& sum, const Vec& a, const Vec& b) {
#ifdef MOSAIC_VNNI
  sum = (Vec)_mm512_dpwssd_epi32((__m512i)sum, (__m512i)a, (__m512i)b);
#else
  // As intrinsics, GCC hoists the multiplications and spills the accumulators.
  Vec product;
  asm("vpmaddwd %3, %2, %1\n\tvpaddd %1, %0, %0" : "+v"(sum), "=&v"(product) : "v"(a), "v"(b));
#endif
}

#ifdef MOSAIC_VNNI
// The same for four unsigned bytes of `a` and four signed bytes of `b`.
INLINE void add_byte_products(Vec& sum, const Vec& a, const Vec& b) {
  sum = (Vec)_mm512_dpbusd_epi32((__m512i)sum, (__m512i)a, (__m512i)b);
}
#else
// The same, but each pair of products saturates at 16 bits, and is then multiplied by its word of `factors`.
INLINE void add_byte_products(Vec& sum, const Vec& a, const Vec& b, const Vec& factors) {
  Vec product;
  asm("vpmaddubsw %3, %2, %1\n\tvpmaddwd %4, %1, %1\n\tvpaddd %1, %0, %0"
      : "+v"(sum), "=&v"(product)
      : "v"(a), "v"(b), "v"(factors));
}
#endif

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
  UNROLL for (const Quad& part : parts)
    sum += __builtin_convertvector(part, Sums);
  return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}
#else
constexpr int LANES = 1;
#endif
