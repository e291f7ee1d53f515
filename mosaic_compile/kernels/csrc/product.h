// Exact integer matrix products: out[token][row] = sum over terms of factor * <x[token], w[row]>.
//
// Weights are read where they lie, row by row, so one layout serves uploads, shards, mapped files and
// every token count. Only the activations are rearranged.
#pragma once
#include <algorithm>
#include <memory>
#include <type_traits>
#include <vector>

#include "operands.h"

// 512 products of a 16-bit half and a secret in [-127, 127] just fit in 32 bits.
constexpr Size DEPTH_BLOCK = 512;
// A block's weights and sums stay in a 512 KB L2 cache.
constexpr Size ROW_BLOCK = 48;
constexpr Size TOKEN_BLOCK = 512;
constexpr Size CACHE_LINE = 64;

inline Size round_up(Size value, Size step) { return (value + step - 1) / step * step; }

struct Term {
  int x, w;
  uint32_t factor;
};

struct Product {
  std::vector<Plane> x, w;
  std::vector<Term> terms;
  Size tokens, rows, depth;
  int threads;
};

// Memory that a thread keeps between calls, because fresh pages cost more than small products.
template <class T, int Purpose>
T* scratch(Size count) {
  static thread_local std::vector<char> memory;
  size_t bytes = count * sizeof(T), room = bytes + 64;
  if (memory.size() < room) memory.resize(room);
  void* start = memory.data();
  return static_cast<T*>(std::align(64, bytes, start, room));
}

// Dot products of R rows of bytes with T prepared lines, whose parts lie `stride` apart.
template <class Form, int R, int T, class Sum>
INLINE void dot_tile(const int8_t* const* w, const typename Form::Element* x, Size stride, Size first,
                     Size last, Sum* out, Size width) {
#ifdef MOSAIC_SIMD
  constexpr Size STEP = sizeof(Vec) / sizeof *x;
  Vec sums[R][T] = {};
  const auto add_line = [&](const int8_t* const* from, Size offset, Size k) __attribute__((always_inline)) {
    UNROLL for (Size at = 0; at < CACHE_LINE; at += STEP) {
      Vec row[R], token[Form::PARTS];
      UNROLL for (int r = 0; r < R; ++r)
        row[r] = sizeof *x == 1 ? load(from[r] + offset + at) : widen(from[r] + offset + at);
      UNROLL for (int t = 0; t < T; ++t) {
        UNROLL for (int i = 0; i < Form::PARTS; ++i)
          token[i] = load(x + (t * Form::PARTS + i) * stride + k + at);
        UNROLL for (int r = 0; r < R; ++r)
          Form::multiply_add(sums[r][t], token, row[r]);
      }
    }
  };
  Size k = first;
  for (; k + CACHE_LINE <= last; k += CACHE_LINE) {
    UNROLL for (int r = 0; r < R; ++r)
      __builtin_prefetch(w[r] + k + 1024, 0, 2);
    add_line(w, k, k);
  }
  if (k < last) {
    int8_t ends[R][CACHE_LINE] = {};
    const int8_t* from[R];
    UNROLL for (int r = 0; r < R; ++r) {
      for (Size i = k; i < last; ++i) ends[r][i - k] = w[r][i];
      from[r] = ends[r];
    }
    add_line(from, 0, k);
  }
  UNROLL for (int r = 0; r < R; ++r) UNROLL
    for (int t = 0; t < T; ++t) out[r * width + t] += lane_sum<Sum>(sums[r][t]);
#else
  int32_t sums[R][T] = {};
  for (Size k = first; k < last; ++k) UNROLL
    for (int r = 0; r < R; ++r) UNROLL
      for (int t = 0; t < T; ++t) sums[r][t] += int16_t{w[r][k]} * x[t * stride + k];
  UNROLL for (int r = 0; r < R; ++r) UNROLL
    for (int t = 0; t < T; ++t) out[r * width + t] += Sum(sums[r][t]);
#endif
}

// A strip's rows lie far apart, so that a block is read as four long streams. With neighbouring rows of
// 768 bytes, the same product ran at 17 GB/s instead of 26.
constexpr Size STRIP = 4, SPACING = ROW_BLOCK / STRIP;

template <class Form, int T, class Sum>
void dot_strip(const Product& p, const Plane& plane, Size first_row, const typename Form::Element* x,
               Sum* out, Size width) {
  constexpr int R = T <= 2 || LANES == 16 ? 4 : 2;
  const Size step = std::is_same_v<Sum, double> ? DEPTH_BLOCK * LANES : p.depth;
  for (int part = 0; part < STRIP; part += R) {
    const int8_t* w[R];
    for (int r = 0; r < R; ++r) w[r] = plane.bytes(std::min(first_row + (part + r) * SPACING, p.rows - 1));
    for (Size k = 0; k < p.depth; k += step)
      dot_tile<Form, R, T>(w, x, round_up(p.depth, CACHE_LINE), k, std::min(k + step, p.depth),
                           out + part * SPACING * width, SPACING * width);
  }
}

// For few tokens, where streaming the weights is all that counts. The weights must be bytes.
// Each plane of weights is read once, against all the planes of x that it meets.
template <class Form, class Sum, class Finish>
void multiply_by_dots(const Product& p, Finish finish) {
  constexpr Size BLOCK = 32;
  constexpr decltype(&dot_strip<Form, 1, Sum>) strips[] = {dot_strip<Form, 1, Sum>, dot_strip<Form, 2, Sum>,
                                                           dot_strip<Form, 3, Sum>, dot_strip<Form, 4, Sum>};
  const Size padded = round_up(p.depth, CACHE_LINE), line = Form::PARTS * padded;
  auto* x = scratch<typename Form::Element, 0>(p.x.size() * std::min(BLOCK, p.tokens) * line);
  Size partners[4] = {};
  for (const Term& term : p.terms) partners[term.w] = std::max<Size>(partners[term.w], term.x + 1);
  for (Size token = 0; token < p.tokens; token += BLOCK) {
    const Size count = std::min(BLOCK, p.tokens - token);
    for (size_t plane = 0; plane < p.x.size(); ++plane)
      for (Size t = 0; t < count; ++t) {
        p.x[plane].copy(token + t, 0, p.depth, padded, x + (plane * count + t) * line);
        Form::prepare(x + (plane * count + t) * line, padded, padded, p.x[plane].prime);
      }
#pragma omp parallel for schedule(guided) num_threads(p.threads) if (p.rows > ROW_BLOCK)
    for (Size row = 0; row < p.rows; row += ROW_BLOCK) {
      const Size rows = std::min(ROW_BLOCK, p.rows - row);
      Sum sums[ROW_BLOCK * BLOCK], dots[ROW_BLOCK * BLOCK * 4];
      std::fill_n(sums, rows * count, 0);
      for (size_t plane = 0; plane < p.w.size(); ++plane) {
        const Size lines = partners[plane] * count;
        std::fill_n(dots, ROW_BLOCK * lines, 0);
        for (Size r = 0; r < std::min(rows, SPACING); ++r)
          for (Size t = 0; t < lines; t += 4)
            strips[std::min<Size>(4, lines - t) - 1](p, p.w[plane], row + r, x + t * line,
                                                     dots + r * lines + t, lines);
        for (const Term& term : p.terms)
          for (Size r = 0; term.w == int(plane) && r < rows; ++r)
            for (Size t = 0; t < count; ++t)
              sums[r * count + t] += dots[r * lines + term.x * count + t] * Sum(term.factor);
      }
      finish(sums, count, token, count, row, rows);
    }
  }
}

#ifdef MOSAIC_SIMD
constexpr Size PANEL = 2 * LANES;  // Tokens side by side in two vectors.

// Two vectors a row accumulate. The other registers hold operands.
template <class Form>
constexpr int TILE_ROWS = REGISTERS == 32    ? 12
                          : Form::PARTS == 1 ? 6
                                             : 4;

template <class Form, int HALVES, class Sum>
__attribute__((noinline)) void panel_tile(const typename Form::Element* w, const int32_t* x,
                                          const int32_t* ahead, Size groups, const int32_t* offsets,
                                          Sum factor, Sum* __restrict sums, Size width) {
  constexpr int ROWS = TILE_ROWS<Form>, PARTS = Form::PARTS;
  Vec tile[ROWS][HALVES] = {};
#pragma GCC unroll 2
  for (Size g = 0; g < groups; ++g) {
    __builtin_prefetch(ahead + g * (PARTS * PANEL * ROWS / ROW_BLOCK), 0, 2);
    Vec halves[HALVES][PARTS];
    UNROLL for (int h = 0; h < HALVES; ++h) UNROLL
      for (int i = 0; i < PARTS; ++i) halves[h][i] = load(x + (g * PARTS + i) * PANEL + h * LANES);
    UNROLL for (int r = 0; r < ROWS; ++r) {
      const Vec weight = broadcast(w + r * DEPTH_BLOCK + g * (4 / sizeof *w));
      UNROLL for (int h = 0; h < HALVES; ++h)
        Form::multiply_add(tile[r][h], halves[h], weight);
    }
  }
  Vec kept[ROWS][HALVES];
  UNROLL for (int r = 0; r < ROWS; ++r) UNROLL
    for (int h = 0; h < HALVES; ++h) kept[r][h] = Form::SHIFT ? tile[r][h] - offsets[r] : tile[r][h];
  int32_t values[ROWS][HALVES * LANES];
  std::memcpy(values, kept, sizeof values);
  for (int r = 0; r < ROWS; ++r)
#pragma omp simd
    for (int t = 0; t < HALVES * LANES; ++t) sums[r * width + t] += Sum(values[r][t]) * factor;
}

// Interleaves PANEL tokens, four bytes at a time.
template <class Form>
void pack_panel(const Plane& plane, Size token, Size tokens, Size first, Size count, int32_t* to) {
  constexpr Size GROUP = 4 / sizeof(typename Form::Element), PARTS = Form::PARTS;
  const Size padded = round_up(count, GROUP);
  typename Form::Element lines[PANEL][PARTS * DEPTH_BLOCK];
  for (Size t = 0; t < PANEL; ++t) {
    plane.copy(std::min(token + t, tokens - 1), first, count, padded, lines[t]);
    Form::prepare(lines[t], padded, DEPTH_BLOCK, plane.prime);
  }
  for (Size g = 0; g < padded / GROUP; ++g)
    for (Size i = 0; i < PARTS; ++i) UNROLL
      for (Size t = 0; t < PANEL; ++t)
        to[(g * PARTS + i) * PANEL + t] = load<int32_t>(&lines[t][i * DEPTH_BLOCK + g * GROUP]);
}

// For many tokens, where the multipliers set the pace.
template <class Form, class Sum, class Finish>
void multiply_by_panels(const Product& p, Finish finish) {
  using E = typename Form::Element;
  constexpr Size GROUP = 4 / sizeof(E), PACKED = DEPTH_BLOCK / GROUP * Form::PARTS * PANEL;
  constexpr Size ROWS = TILE_ROWS<Form>;
  const Size blocks = round_up(p.depth, DEPTH_BLOCK) / DEPTH_BLOCK, planes = p.x.size();
  // Packed activations are read once for each block of rows, so they should stay in the L3 cache.
  const Size most =
      std::clamp<Size>((8 << 20) / (planes * p.depth * Form::PARTS * sizeof(E)) / 32 * 32, 128, TOKEN_BLOCK);
  for (Size token = 0; token < p.tokens; token += most) {
    const Size count = std::min(most, p.tokens - token), width = round_up(count, PANEL),
               panels = width / PANEL;
    int32_t* x = scratch<int32_t, 0>((planes * blocks * panels + 1) * PACKED);
#pragma omp parallel num_threads(p.threads)
    {
#pragma omp for schedule(static)
      for (Size i = 0; i < planes * blocks * panels; ++i) {
        const Size k = i / panels % blocks * DEPTH_BLOCK;
        pack_panel<Form>(p.x[i / panels / blocks], token + i % panels * PANEL, p.tokens, k,
                         std::min(DEPTH_BLOCK, p.depth - k), x + i * PACKED);
      }
      E* w = scratch<E, 1>(ROW_BLOCK * DEPTH_BLOCK);
      Sum* sums = scratch<Sum, 2>(ROW_BLOCK * TOKEN_BLOCK);
      int32_t offsets[ROW_BLOCK] = {};
#pragma omp for schedule(guided) nowait
      for (Size row = 0; row < p.rows; row += ROW_BLOCK) {
        const Size rows = std::min(ROW_BLOCK, p.rows - row), tiled = round_up(rows, ROWS);
        std::fill_n(sums, tiled * width, 0);
        for (Size block = 0; block < blocks; ++block) {
          const Size k = block * DEPTH_BLOCK, depth = std::min(DEPTH_BLOCK, p.depth - k);
          const Size padded = round_up(depth, GROUP);
          const bool wraps = block + 1 == blocks;
          for (const Term& term : p.terms) {
            const Plane& plane = p.w[term.w];
            for (Size r = 0; r < tiled; ++r) {
              E* line = w + r * DEPTH_BLOCK;
              plane.copy(std::min(row + r, p.rows - 1), k, depth, padded, line);
              if constexpr (Form::SHIFT != 0) {
                int32_t total = 0;
                for (Size i = 0; i < padded; ++i) total += line[i];
                offsets[r] = Form::SHIFT * total;
              }
            }
            for (Size panel = 0; panel < panels; ++panel)
              for (Size r = 0; r < tiled; r += ROWS) {
                // The next block of weights arrives a few rows at a time, behind the arithmetic.
                for (Size next = r + panel; next < r + ROWS; next += panels)
                  plane.prefetch(std::min(row + next + (wraps ? ROW_BLOCK : 0), p.rows - 1),
                                 wraps ? 0 : k + DEPTH_BLOCK, DEPTH_BLOCK);
                const auto tile =
                    count - panel * PANEL > LANES ? panel_tile<Form, 2, Sum> : panel_tile<Form, 1, Sum>;
                // Likewise, each tile fetches its share of the next panel from the L3 cache.
                const int32_t* packed = x + ((term.x * blocks + block) * panels + panel) * PACKED;
                tile(w + r * DEPTH_BLOCK, packed, packed + PACKED + PACKED * r / ROW_BLOCK, padded / GROUP,
                     offsets + r, Sum(term.factor), sums + r * width + panel * PANEL, width);
              }
          }
        }
        finish(sums, width, token, count, row, rows);
      }
    }
  }
}
#endif

// Calls finish(sums, width, first token, tokens, first row, rows) for each block, where
// sums[row * width + token] is exact: modulo 2^32 for uint32_t, and as an integer for double.
// For residues, it is some int32_t of the right class.
template <class Form, class Sum, class Finish>
void multiply(const Product& p, Finish finish) {
  const bool bytes = p.w[0].kind == Plane::BYTES;
#ifdef MOSAIC_SIMD
  if (!bytes || p.tokens > 3 * LANES / 4) return multiply_by_panels<Form, Sum>(p, finish);
#endif
  if (bytes) return multiply_by_dots<std::conditional_t<Form::SHIFT == 0, Form, Words>, Sum>(p, finish);
  Product swapped{p.w, p.x, p.terms, p.rows, p.tokens, p.depth, p.threads};
  for (Term& term : swapped.terms) std::swap(term.x, term.w);
  multiply_by_dots<Words, Sum>(swapped,
                               [&](Sum* sums, Size width, Size row, Size rows, Size token, Size tokens) {
                                 for (Size t = 0; t < tokens; ++t)
                                   finish(sums + t * width, 1, token + t, 1, row, rows);
                               });
}
