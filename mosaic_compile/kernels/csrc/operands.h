// The forms in which operands meet the multipliers.
//
// A form has an `Element`, the type that both sides are multiplied as. `prepare` turns a copied line of
// activations into PARTS lines, `stride` apart. `multiply_add` takes one vector from each of these.
#pragma once
#include <algorithm>

#include "simd.h"

using Size = int64_t;

// A matrix of bytes, or one signed 16-bit half of a matrix of 32-bit integers.
struct Plane {
  enum Kind { BYTES, LOW, HIGH } kind;
  const void* data;
  Size stride;
  int16_t prime = 0;  // For residues.

  const int8_t* bytes(Size row) const { return static_cast<const int8_t*>(data) + row * stride; }

  template <class E>
  void copy(Size row, Size first, Size count, Size padded, E* __restrict to) const {
    if (kind == BYTES) {
      const int8_t* from = bytes(row) + first;
      for (Size k = 0; k < count; ++k) to[k] = from[k];
    } else {
      const uint32_t* from = static_cast<const uint32_t*>(data) + row * stride + first;
      const uint32_t carry = kind == HIGH ? 0x8000 : 0, shift = kind == HIGH ? 16 : 0;
      for (Size k = 0; k < count; ++k) to[k] = static_cast<E>((from[k] + carry) >> shift);
    }
    std::fill(to + count, to + padded, 0);
  }

  void prefetch(Size row, Size first, Size count) const {
    const Size width = kind == BYTES ? 1 : 4;
    const char* from = static_cast<const char*>(data) + (row * stride + first) * width;
    for (Size k = 0; k < count * width; k += 64) __builtin_prefetch(from + k, 0, 2);
  }
};

// Both sides as 16-bit integers.
struct Words {
  using Element = int16_t;
  static constexpr int PARTS = 1, SHIFT = 0;
  static void prepare(Element*, Size, Size, int16_t) {}
#ifdef MOSAIC_SIMD
  static INLINE void multiply_add(Vec& sum, const Vec* x, const Vec& w) { add_word_products(sum, x[0], w); }
#endif
};

#if defined(MOSAIC_VNNI)
// Activations must be unsigned, so they are shifted. The product takes the shift off again.
struct Digits {
  using Element = int8_t;
  static constexpr int PARTS = 1, SHIFT = 128;
  static void prepare(Element* line, Size count, Size, int16_t) {
    for (Size k = 0; k < count; ++k) line[k] ^= -SHIFT;
  }
  static INLINE void multiply_add(Vec& sum, const Vec* x, const Vec& w) { add_byte_products(sum, x[0], w); }
};

// Adding the prime makes a residue unsigned, and needs no correction.
struct Residues : Digits {
  static constexpr int SHIFT = 0;
  static void prepare(Element* line, Size count, Size, int16_t prime) {
    for (Size k = 0; k < count; ++k) line[k] += prime & line[k] >> 7;
  }
};
#elif defined(MOSAIC_SIMD)
using Digits = Words;

// Two unsigned residues, or else their negatives, add up to at most the prime. So their two products with
// any signed bytes stay below 251 * 128, and do not saturate. The second part holds each pair's sign.
struct Residues {
  using Element = int8_t;
  static constexpr int PARTS = 2, SHIFT = 0;
  static void prepare(Element* line, Size count, Size stride, int16_t prime) {
#pragma omp simd
    for (Size k = 0; k < count; k += 2) {
      const int16_t pair = load<int16_t>(line + k), low = int16_t(uint16_t(pair) << 8) >> 8, high = pair >> 8;
      const int16_t a = low + (prime & low >> 15), b = high + (prime & high >> 15);
      const int16_t negate = int16_t(prime - a - b) >> 15, sign = negate | 1;
      const uint16_t both = a | b << 8, chosen = both ^ (negate & (both ^ (prime * 0x101 - both)));
      std::memcpy(line + k, &chosen, 2);
      std::memcpy(line + stride + k, &sign, 2);
    }
  }
  static INLINE void multiply_add(Vec& sum, const Vec* x, const Vec& w) {
    add_byte_products(sum, x[0], w, x[1]);
  }
};
#else
using Digits = Words;
using Residues = Words;
#endif
