// Stands in for <immintrin.h>, so that the VNNI route's own code can be tested on any CPU.
#pragma once
#include <cstdint>
#include <cstring>

typedef long long __m512i __attribute__((vector_size(64)));
typedef long long __m256i __attribute__((vector_size(32)));

template <class A, class B>
__attribute__((noinline)) __m512i emulated_dot(__m512i sum, __m512i a, __m512i b) {
  constexpr int GROUP = 4 / sizeof(A);
  uint32_t sums[16];
  A left[16 * GROUP];
  B right[16 * GROUP];
  std::memcpy(sums, &sum, 64), std::memcpy(left, &a, 64), std::memcpy(right, &b, 64);
  for (int i = 0; i < 16 * GROUP; ++i) sums[i / GROUP] += uint32_t(int32_t(left[i]) * right[i]);
  std::memcpy(&sum, sums, 64);
  return sum;
}

#define _mm512_dpbusd_epi32 emulated_dot<uint8_t, int8_t>
#define _mm512_dpwssd_epi32 emulated_dot<int16_t, int16_t>

__attribute__((noinline)) inline __m512i _mm512_cvtepi8_epi16(__m256i bytes) {
  int8_t from[32];
  int16_t to[32];
  __m512i result;
  std::memcpy(from, &bytes, 32);
  for (int i = 0; i < 32; ++i) to[i] = from[i];
  std::memcpy(&result, to, 64);
  return result;
}
