//! The kernels for tiles. A register holds two rows of one.

use std::iter::zip;
use std::ops::Range;

use pulp::{Simd, WithSimd};

use super::{AREA, SIDE, Tiles};
use crate::kernels::simd::{LANES, Lanes, prefetch};
use crate::layouts::Window;

type Four = [f64; SIDE];
type Tile = [Lanes; 2];

/// How many values early a tile is asked for.
const AHEAD: usize = 12 * AREA;

pub(super) struct Chunk<'a> {
    pub layout: &'a Tiles,
    pub rows: Range<usize>,
    pub x: Window<&'a [f64]>,
    pub y: Window<&'a mut [f64]>,
}

/// The chunk lies in `y`, and `x` covers its band.
pub(super) struct Own<'a>(pub Chunk<'a>);
/// The chunks come after `y`.
pub(super) struct Later<'a>(pub Chunk<'a>);

/// Four entries from `at`, with zeros past the end of the matrix.
#[inline(always)]
fn four(values: &[f64], at: usize) -> Four {
    #[cold]
    fn padded(values: &[f64]) -> Four {
        std::array::from_fn(|k| values.get(k).copied().unwrap_or(0.0))
    }
    values[at..].first_chunk().copied().unwrap_or_else(|| padded(&values[at..]))
}

#[inline(always)]
fn load(tile: &[f64; AREA]) -> Tile {
    [Lanes::load(tile, 0), Lanes::load(tile, LANES)]
}

/// Each entry along its row of a tile.
#[inline(always)]
fn spread([a, b, c, d]: Four) -> Tile {
    [Lanes([a, a, a, a, b, b, b, b]), Lanes([c, c, c, c, d, d, d, d])]
}

/// The column sums of `tile ∘ weights`, still in two halves.
#[inline(always)]
fn weigh(simd: impl Simd, tile: Tile, weights: Tile) -> Lanes {
    tile[0].times(simd, weights[0]).plus(simd, tile[1].times(simd, weights[1]))
}

/// `y += tileᵀ own`, where `weights` is `own` spread.
#[inline(always)]
fn scatter(simd: impl Simd, tile: Tile, weights: Tile, y: &mut Four) {
    let Lanes(terms) = weigh(simd, tile, weights);
    *y = [
        y[0] + (terms[0] + terms[4]),
        y[1] + (terms[1] + terms[5]),
        y[2] + (terms[2] + terms[6]),
        y[3] + (terms[3] + terms[7]),
    ];
}

/// `sums + tile ∘ x`, still to be added along each row.
#[inline(always)]
fn gather(simd: impl Simd, tile: Tile, [a, b, c, d]: Four, sums: Tile) -> Tile {
    let twice = Lanes([a, b, c, d, a, b, c, d]);
    [sums[0].plus(simd, tile[0].times(simd, twice)), sums[1].plus(simd, tile[1].times(simd, twice))]
}

#[inline(always)]
fn row_sums(simd: impl Simd, [Lanes(a), Lanes(b)]: Tile) -> Four {
    let even = Lanes([a[0], a[4], b[0], b[4], a[2], a[6], b[2], b[6]]);
    let Lanes(pairs) = even.plus(simd, Lanes([a[1], a[5], b[1], b[5], a[3], a[7], b[3], b[7]]));
    [pairs[0] + pairs[4], pairs[1] + pairs[5], pairs[2] + pairs[6], pairs[3] + pairs[7]]
}

impl WithSimd for Own<'_> {
    /// The chunk's share of `xᵀA x`.
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        let Chunk { layout, rows, x, y } = self.0;
        assert!(rows.start.is_multiple_of(SIDE) && y.first.is_multiple_of(SIDE));
        let (columns, tiles) = (&layout.columns[..], layout.values.as_chunks::<AREA>().0);
        let starts = &layout.starts[rows.start / SIDE..=rows.end.div_ceil(SIDE)];
        // Both point at where row 0 would be.
        let (x_origin, y_origin) =
            (x.values.as_ptr().wrapping_sub(x.first), y.values.as_mut_ptr().wrapping_sub(y.first));
        let mut energy = Lanes::ZERO;
        for (band, span) in starts.windows(2).enumerate() {
            let (top, diagonal) = (rows.start + band * SIDE, span[1] as usize - 1);
            let own = four(x.values, top - x.first);
            let (weights, mut below) = (spread(own), [Lanes::ZERO; 2]);
            for k in span[0] as usize..diagonal {
                // SAFETY: `starts` counts the tiles. This one's columns lie before `top` and within
                // `half_bandwidth` of it, so `x` has them, and `y` does if it has the first.
                unsafe {
                    let (j, tile) = (*columns.get_unchecked(k) as usize, tiles.get_unchecked(k));
                    prefetch(tile.as_ptr().wrapping_add(AHEAD));
                    prefetch(tile.as_ptr().wrapping_add(AHEAD + LANES));
                    below = gather(simd, load(tile), x_origin.wrapping_add(j).cast::<Four>().read(), below);
                    if j >= y.first {
                        scatter(simd, load(tile), weights, &mut *y_origin.wrapping_add(j).cast());
                    }
                }
            }
            prefetch(tiles[diagonal].as_ptr().wrapping_add(AHEAD));
            prefetch(tiles[diagonal].as_ptr().wrapping_add(AHEAD + LANES));
            let sums = gather(simd, load(&tiles[diagonal]), own, below);
            energy =
                energy.plus(simd, weigh(simd, [below[0].plus(simd, sums[0]), below[1].plus(simd, sums[1])], weights));
            let (sums, y) = (row_sums(simd, sums), y_origin.wrapping_add(top));
            // SAFETY: `y` has the rows from `top` to the chunk's end.
            unsafe {
                match rows.end - top {
                    SIDE.. => y.cast::<Four>().write(sums),
                    count => y.copy_from_nonoverlapping(std::hint::black_box(sums).as_ptr(), count),
                }
            }
        }
        energy.sum()
    }
}

impl WithSimd for Later<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Chunk { layout, rows, x, y } = self.0;
        let end = y.first + y.values.len();
        if let Some(transpose_index) = &layout.transpose_index {
            let tiles = layout.values.as_chunks::<AREA>().0;
            for (y, band) in zip(y.values.as_chunks_mut().0, y.first / SIDE..) {
                for (top, tile) in transpose_index.entries_from(band, rows.start) {
                    scatter(simd, load(&tiles[tile]), spread(four(x.values, top - x.first)), y);
                }
            }
            return;
        }
        for top in rows.step_by(SIDE) {
            let ((columns, tiles), weights) = (layout.band(top / SIDE), spread(four(x.values, top - x.first)));
            for (&j, tile) in zip(columns, tiles) {
                if j as usize >= end {
                    break;
                }
                if let Some(at) = (j as usize).checked_sub(y.first) {
                    scatter(simd, load(tile), weights, y.values[at..].first_chunk_mut().expect("a whole tile"));
                }
            }
        }
    }
}
