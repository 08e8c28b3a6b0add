//! One triangle in dense 4×4 tiles, for finite elements with several unknowns at each node. A tile
//! has one index for sixteen values, and both its products are whole-register work.
//!
//! Threads share the scattering as in [`super::Sliced`].

use std::iter::zip;
use std::ops::Range;

use super::{CACHED_ENTRIES, Layout, Window, cut};
use crate::kernels::csr::CsrView;
use crate::kernels::simd::{Lanes, prefetch, vectorized};
use crate::kernels::{Space, Vector};

const SIDE: usize = 4;
const AREA: usize = SIDE * SIDE;
/// Stored values for each entry of the triangle, beyond which single entries are quicker. The first
/// is for a matrix in cache, where work costs more than bytes.
const MOST_FILL: [f64; 2] = [2.6, 1.6];
/// Shorter rows have too few tiles to repay the work at the end of each band.
const LEAST_ROW: usize = 12;

pub struct Tiles {
    n: usize,
    reach: usize,
    /// Where each band of four rows starts. Its last tile is the one on the diagonal, stored whole.
    starts: Vector<u32>,
    /// The first column of each tile, rising along a band.
    columns: Vector<u32>,
    /// Each tile by rows.
    values: Vector<f64>,
}

fn band_rows(band: usize, n: usize) -> Range<usize> {
    SIDE * band..(SIDE * (band + 1)).min(n)
}

/// Appends the first columns of a band's tiles.
fn list_tiles(matrix: CsrView<f64>, band: usize, tiles: &mut Vec<u32>) {
    let (from, own) = (tiles.len(), (SIDE * band) as u32);
    let mut previous: &[u32] = &[];
    for i in band_rows(band, matrix.rows()) {
        // The rows of one node have the same columns.
        let (columns, mut last) = (matrix.row(i).0, u32::MAX);
        if std::mem::replace(&mut previous, columns) != columns {
            let firsts = columns.iter().map(|j| j & !(SIDE as u32 - 1)).take_while(|&first| first < own);
            tiles.extend(firsts.filter(|&first| std::mem::replace(&mut last, first) != first));
        }
    }
    tiles[from..].sort_unstable();
    let mut kept = from;
    for at in from..tiles.len() {
        if kept == from || tiles[kept - 1] != tiles[at] {
            (tiles[kept], kept) = (tiles[at], kept + 1);
        }
    }
    tiles.truncate(kept);
    tiles.push(own);
}

impl Tiles {
    pub fn build(space: &Space, matrix: CsrView<f64>, reach: usize, room: usize) -> Option<Box<dyn Layout>> {
        let (n, bands) = (matrix.rows(), matrix.rows().div_ceil(SIDE));
        (matrix.entries() >= LEAST_ROW * n).then_some(())?;
        let (mut sample, mut entries) = (Vec::new(), 0);
        for band in (0..48.min(bands)).map(|k| k * 2_654_435_761 % bands) {
            list_tiles(matrix, band, &mut sample);
            entries += band_rows(band, n).map(|i| matrix.pairs(i).take_while(|&(j, _)| j <= i).count()).sum::<usize>();
        }
        let fill = (AREA * sample.len()) as f64 / entries as f64;
        let expected = fill * (matrix.entries() + n) as f64 / 2.0 * 8.25;
        (fill <= MOST_FILL[usize::from(matrix.entries() > CACHED_ENTRIES)] && expected <= room as f64).then_some(())?;

        let listed = space.map(matrix.split(space), |rows| {
            let mut tiles = Vec::new();
            let end = |band| {
                list_tiles(matrix, band, &mut tiles);
                tiles.len() as u32
            };
            ((rows.start.div_ceil(SIDE)..rows.end.div_ceil(SIDE)).map(end).collect::<Vec<_>>(), tiles)
        });
        let count: usize = listed.iter().map(|(_, tiles)| tiles.len()).sum();
        (count * (8 * AREA + 4) + 4 * bands <= room).then_some(())?;
        let (mut starts, mut columns) =
            (Vector::filled(&space.budget, bands + 1, 0).ok()?, Vector::filled(&space.budget, count, 0).ok()?);
        let (mut band, mut before) = (0, 0);
        for (ends, tiles) in listed {
            zip(&mut starts[band + 1..], &ends).for_each(|(start, end)| *start = before as u32 + end);
            columns[before..][..tiles.len()].copy_from_slice(&tiles);
            (band, before) = (band + ends.len(), before + tiles.len());
        }
        let values = Vector::filled(&space.budget, count * AREA, 0.0).ok()?;
        let mut layout = Self { n, reach: reach + SIDE, starts, columns, values };
        layout.refill(space, matrix)?;
        Some(Box::new(layout))
    }

    fn band(&self, band: usize) -> (&[u32], &[[f64; AREA]]) {
        let tiles = self.starts[band] as usize..self.starts[band + 1] as usize;
        (&self.columns[tiles.clone()], &self.values.as_chunks().0[tiles])
    }
}

/// Four entries from `at`, with zeros past the end of the matrix.
#[inline(always)]
fn four(values: &[f64], at: usize) -> [f64; SIDE] {
    values[at..]
        .first_chunk()
        .copied()
        .unwrap_or_else(|| std::array::from_fn(|k| values.get(at + k).copied().unwrap_or(0.0)))
}

/// Two rows' weights, each spread over its row of a tile.
#[inline(always)]
fn spread(own: [f64; SIDE]) -> [Lanes; 2] {
    [0, 2].map(
        #[inline(always)]
        |row| {
            Lanes::from_fn(
                #[inline(always)]
                |lane| own[row + lane / SIDE],
            )
        },
    )
}

/// `y += tileᵀ own`
#[inline(always)]
fn scatter(tile: &[f64; AREA], weights: &[Lanes; 2], y: &mut [f64]) {
    let Lanes(terms) = Lanes::load(tile, 0) * weights[0] + Lanes::load(tile, 8) * weights[1];
    let y = &mut y[..SIDE];
    let sums = [
        y[0] + (terms[0] + terms[4]),
        y[1] + (terms[1] + terms[5]),
        y[2] + (terms[2] + terms[6]),
        y[3] + (terms[3] + terms[7]),
    ];
    y.copy_from_slice(&sums);
}

/// `sums += tile ∘ x`, still to be added along each row.
#[inline(always)]
fn gather(tile: &[f64; AREA], x: [f64; SIDE], sums: &mut [Lanes; 2]) {
    let twice = Lanes::from_fn(
        #[inline(always)]
        |lane| x[lane % SIDE],
    );
    *sums = [sums[0] + Lanes::load(tile, 0) * twice, sums[1] + Lanes::load(tile, 8) * twice];
}

impl Layout for Tiles {
    fn name(&self) -> &'static str {
        "tiles"
    }

    fn reach(&self) -> usize {
        self.reach
    }

    fn work_before(&self, row: usize) -> usize {
        self.starts[row.div_ceil(SIDE)] as usize + row
    }

    fn refill(&mut self, space: &Space, matrix: CsrView<f64>) -> Option<()> {
        let (parts, starts, all_columns) = (matrix.split(space), &self.starts[..], &self.columns[..]);
        let first_tile = |row: usize| starts[row.div_ceil(SIDE)] as usize;
        let pieces = cut(
            self.values.as_chunks_mut::<AREA>().0,
            parts.iter().map(|rows| rows.start).chain([self.n]).map(first_tile),
        );
        let filled = space.map(zip(parts, pieces).collect(), |(rows, values)| {
            for i in rows.clone() {
                let tiles = starts[i / SIDE] as usize..starts[i / SIDE + 1] as usize;
                let (columns, values) =
                    (&all_columns[tiles.clone()], &mut values[tiles.start - first_tile(rows.start)..]);
                let mut k = 0;
                for (j, &value) in matrix.pairs(i).take_while(|&(j, _)| j <= i) {
                    while *columns.get(k)? as usize != j - j % SIDE {
                        k += 1;
                    }
                    values[k][i % SIDE * SIDE + j % SIDE] = value;
                    if k + 1 == columns.len() {
                        values[k][j % SIDE * SIDE + i % SIDE] = value;
                    }
                }
            }
            Some(())
        });
        filled.into_iter().collect()
    }

    fn multiply(&self, rows: Range<usize>, x: Window<&[f64]>, y: Window<&mut [f64]>) -> f64 {
        vectorized(
            #[inline(always)]
            move || {
                let mut energy = Lanes::ZERO;
                for top in rows.clone().step_by(SIDE) {
                    let ((columns, tiles), own) = (self.band(top / SIDE), four(x.values, top - x.first));
                    let (weights, mut sums) = (spread(own), [Lanes::ZERO; 2]);
                    let (diagonal, tiles) = tiles.split_last().expect("every band has its diagonal tile");
                    for (&j, tile) in zip(columns, tiles) {
                        prefetch(tile.as_ptr().wrapping_add(16 * AREA));
                        prefetch(tile.as_ptr().wrapping_add(16 * AREA + 8));
                        gather(tile, *x.values[j as usize - x.first..].first_chunk().expect("a whole tile"), &mut sums);
                        if let Some(at) = (j as usize).checked_sub(y.first) {
                            scatter(tile, &weights, &mut y.values[at..]);
                        }
                    }
                    let below = sums;
                    gather(diagonal, own, &mut sums);
                    energy = energy + ((below[0] + sums[0]) * weights[0] + (below[1] + sums[1]) * weights[1]);
                    let terms = std::hint::black_box([sums[0].0, sums[1].0]);
                    for (y, row) in zip(
                        &mut y.values[top - y.first..rows.end - y.first],
                        terms.as_flattened().as_chunks::<SIDE>().0,
                    ) {
                        *y = (row[0] + row[1]) + (row[2] + row[3]);
                    }
                }
                energy.sum()
            },
        )
    }

    fn overhang(&self) -> usize {
        self.reach
    }

    fn finish(&self, rows: Range<usize>, x: Window<&[f64]>, y: Window<&mut [f64]>) {
        let end = y.first + y.values.len();
        vectorized(
            #[inline(always)]
            move || {
                for top in rows.step_by(SIDE) {
                    let ((columns, tiles), weights) = (self.band(top / SIDE), spread(four(x.values, top - x.first)));
                    for (&j, tile) in zip(columns, tiles).take_while(|(j, _)| (**j as usize) < end) {
                        if let Some(at) = (j as usize).checked_sub(y.first) {
                            scatter(tile, &weights, &mut y.values[at..]);
                        }
                    }
                }
            },
        );
    }
}
