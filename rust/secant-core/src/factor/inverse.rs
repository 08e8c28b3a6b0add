//! The selected inverse: `Z = (L Lᵀ)⁻¹` on the pattern of `L`, by the recurrences of Takahashi, Fagan and Chen (1973).
//! For a panel `[L₁; L₂]` whose rows below are `R`:
//!
//! ```text
//! U = L₂ L₁⁻¹;    Z₂ = -Z[R, R] U;    Z₁ = (L₁ L₁ᵀ)⁻¹ - Uᵀ Z₂
//! ```
//!
//! `Z[R, R]` lies in later panels, so they go from the last to the first. Each reads the others in a fixed order, the
//! furthest first. So any threads give the same bits, and a thread can begin before the panel above its own has ended.

use std::iter::zip;
use std::ops::Range;
use std::sync::{Mutex, OnceLock};

use secant_factor::{begin_inverse, finish_inverse, subtract_plain_product};

use super::numeric::MULTIPLICATIONS_AN_ENTRY;
use super::panel::{self, Columns, ColumnsMut};
use super::structure::{Panel, Structure, WIDEST};
use super::{Factor, Values};
use crate::kernels::simd::vectorized;
use crate::runtime::{Cancellation, Scratch, Space, Vector};
use crate::{Error, Result};

/// The rows of `Z[R, R]` that are gathered and multiplied at once, which stay in the cache.
const STRETCH: usize = 384;
/// Up to these many multiplications, a panel is quicker by plain loops than by its several matrix products.
const SMALL_PANEL: usize = 30_000;
/// A thread looks up the entries of these many rows at a time.
const ROWS: usize = 512;

pub struct SelectedInverse<'a> {
    factor: &'a Factor,
    /// Laid out as the factor is. The top of a panel holds both its triangles.
    values: Vector<f64>,
    /// The panel of each column.
    owners: Vector<u32>,
}

impl<'a> SelectedInverse<'a> {
    pub fn new(space: &Space, factor: &'a Factor) -> Result<Self> {
        let (structure, Values::Double(lower), false) = (&*factor.structure, &factor.values, factor.is_signed) else {
            return Err(Error::Invalid("only a definite factor in float64 has a selected inverse".into()));
        };
        let work = structure.shared_work(structure.fill().multiplications / MULTIPLICATIONS_AN_ENTRY);
        let (space, panels) = (&space.for_set_up().for_work(work), &structure.panels);
        let mut values = Vector::filled(&space.budget, structure.entries, 0.0)?;
        let mut owners = Vector::filled(&space.budget, structure.len(), 0u32)?;
        zip(0.., panels).for_each(|(k, panel)| owners[panel.columns()].fill(k));
        let tallest = panels.iter().map(|panel| panel.height as usize).max().unwrap_or(0);
        let each_thread = 8 * (tallest + STRETCH + WIDEST) * WIDEST.min(tallest);
        let _lists = space.budget.lease(48 * panels.len() + space.threads() * each_thread)?;

        let mut rest = &mut values[..];
        let rooms: Vec<_> = panels.iter().map(|panel| Mutex::new(rest.split_off_mut(..panel.size()))).collect();
        let job = Job { structure, lower, owners: &owners, finished: panels.iter().map(|_| OnceLock::new()).collect() };
        let scratch = Scratch::new(|| Ok(Work::default()));
        let subtrees = structure.subtrees.iter().map(|subtree| (subtree.clone(), &[][..]));
        let tasks = structure.top_stretches().rev().map(|stretch| (0..0, stretch)).chain(subtrees);
        space.parallel_for_cancellable(tasks, |(subtree, stretch), cancellation| {
            panel::prepare_thread()?;
            scratch.with(|work| {
                subtree.chain(stretch.iter().copied()).rev().try_for_each(|k| {
                    let room = rooms[k].lock().ok().and_then(|mut room| room.take()).expect("each panel is made once");
                    job.make(k, room, work, cancellation)
                })
            })
        })?;
        drop((job.finished, rooms));
        Ok(Self { factor, values, owners })
    }

    /// `A⁻¹[i, j]`, if that lies in the pattern of the factor, as every entry of `A` does.
    #[inline]
    fn get(&self, i: usize, j: usize) -> Option<f64> {
        let Factor { structure, scale, .. } = self.factor;
        let [i, j] = [*structure.places.get(i)?, *structure.places.get(j)?];
        let (row, column) = (i.max(j), i.min(j) as usize);
        let panel = &structure.panels[self.owners[column] as usize];
        let at = position(structure.rows(panel), row)?;
        let value = self.values[panel.values + (column - panel.first as usize) * panel.height as usize + at];
        Some(scale[row as usize] * value * scale[column])
    }

    /// The entries of `A⁻¹` in a pattern of compressed rows.
    pub fn entries(&self, space: &Space, starts: &[u32], columns: &[u32]) -> Result<Vector<f64>> {
        let outside = || Error::Invalid("an entry of the inverse was asked for that the factor does not have".into());
        let (rows, mut entries) = (starts.len() - 1, Vector::filled(&space.budget, columns.len(), 0.0)?);
        let mut rest = &mut entries[..];
        let stretches = (0..rows).step_by(ROWS).map(|top| top..rows.min(top + ROWS)).map(|rows| {
            let out = rest.split_off_mut(..(starts[rows.end] - starts[rows.start]) as usize);
            (rows, out)
        });
        space.for_work(columns.len()).parallel_for(stretches, |(rows, out)| {
            let mut slots = out.ok_or_else(outside)?.iter_mut();
            for i in rows {
                for (&j, slot) in zip(&columns[starts[i] as usize..starts[i + 1] as usize], &mut slots) {
                    *slot = self.get(i, j as usize).ok_or_else(outside)?;
                }
            }
            Ok(())
        })?;
        Ok(entries)
    }
}

/// Where `row` is among the rising `rows`. They rise by at least 1, and often by just that.
#[inline(always)]
fn position(rows: &[u32], row: u32) -> Option<usize> {
    let furthest = (row.checked_sub(*rows.first()?)? as usize).min(rows.len() - 1);
    if rows[furthest] == row { Some(furthest) } else { rows[..furthest].binary_search(&row).ok() }
}

#[derive(Default)]
struct Work {
    /// The later panels that hold this one's rows as columns, and which of the rows below those are.
    sources: Vec<(usize, Range<usize>)>,
    /// Of the rows, within the source at hand.
    places: Vec<u32>,
    multipliers: Vec<f64>,
    gathered: Vec<f64>,
}

struct Job<'a> {
    structure: &'a Structure,
    lower: &'a [f64],
    owners: &'a [u32],
    finished: Vec<OnceLock<&'a [f64]>>,
}

/// The first `len` entries of `room`, which grows if need be.
fn at_least(room: &mut Vec<f64>, len: usize) -> &mut [f64] {
    room.resize(room.len().max(len), 0.0);
    &mut room[..len]
}

impl<'a> Job<'a> {
    fn make(&self, k: usize, inverse: &'a mut [f64], work: &mut Work, cancellation: &Cancellation) -> Result<()> {
        let panel = &self.structure.panels[k];
        let (below, mut end) = (self.below(panel), (panel.height - panel.width) as usize);
        work.sources.clear();
        while end > 0 {
            let source = self.owners[below[end - 1] as usize] as usize;
            let first = self.structure.panels[source].first;
            let start = end - below[..end].iter().rev().take_while(|&&row| row >= first).count();
            work.sources.push((source, start..end));
            end = start;
        }
        match panel.size() * panel.height as usize <= SMALL_PANEL {
            true => self.by_columns(panel, inverse, work, cancellation)?,
            false => self.by_products(panel, inverse, work, cancellation)?,
        }
        self.finished[k].get_or_init(|| inverse);
        Ok(())
    }

    fn below(&self, panel: &Panel) -> &[u32] {
        &self.structure.rows(panel)[panel.width as usize..]
    }

    /// Waits for a source, and finds the `places` in it of these rows, which begin with some of its columns.
    fn locate(
        &self,
        k: usize,
        rows: &[u32],
        places: &mut Vec<u32>,
        waiting: &Cancellation,
    ) -> Result<Columns<'a, f64>> {
        let (source, mut next) = (&self.structure.panels[k], 0);
        let all = self.structure.rows(source);
        places.clear();
        places.extend(rows.iter().map(|&row| {
            next += 1 + position(&all[next..], row).expect("a panel's rows are among those of the panels above");
            next as u32 - 1
        }));
        let made = || self.finished[k].get().copied();
        Ok(Columns { values: made().map_or_else(|| waiting.wait(made), Ok)?, stride: source.height as usize })
    }

    /// Takes the recurrences a column at a time, on a copy of all of `Z` in the panel's rows.
    fn by_columns(&self, panel: &Panel, inverse: &mut [f64], work: &mut Work, waiting: &Cancellation) -> Result<()> {
        let (height, width, Work { sources, places, gathered, .. }) =
            (panel.height as usize, panel.width as usize, work);
        let (front, lower) = (at_least(gathered, height * height), &self.lower[panel.values..][..panel.size()]);
        for (source, rows) in &*sources {
            let Columns { values, stride } = self.locate(*source, &self.below(panel)[rows.start..], places, waiting)?;
            for (at, j) in (width + rows.start..width + rows.end).enumerate() {
                let column = &values[places[at] as usize * stride..];
                for (i, &place) in zip(j.., &places[at..]) {
                    (front[j * height + i], front[i * height + j]) = (column[place as usize], column[place as usize]);
                }
            }
        }
        vectorized(
            #[inline(always)]
            || {
                for j in (0..width).rev() {
                    let (own, later) = front[j * height..].split_at_mut(height);
                    let (scale, factors) = (lower[j * (height + 1)].recip(), &lower[j * height..][j + 1..height]);
                    let (pivot, z) = own[j..].split_first_mut().expect("the diagonal");
                    z.fill(0.0);
                    if let Some(values) = later.get(j + 1..) {
                        panel::subtract_columns(z, Columns { values, stride: height }, z.len(), |k| factors[k] * scale);
                    }
                    *pivot = scale * (scale - zip(factors, &*z).map(|(factor, z)| factor * z).sum::<f64>());
                    zip(later.chunks_exact_mut(height), &*z).for_each(|(column, &z)| column[j] = z);
                }
            },
        );
        inverse.copy_from_slice(&front[..panel.size()]);
        Ok(())
    }

    fn by_products(&self, panel: &Panel, inverse: &mut [f64], work: &mut Work, waiting: &Cancellation) -> Result<()> {
        let ([height, width], below) = ([panel.height, panel.width].map(|size| size as usize), self.below(panel));
        let Work { sources, places, multipliers, gathered } = work;
        let (multipliers, lower) = (at_least(multipliers, below.len() * width), &self.lower[panel.values..]);
        begin_inverse(&lower[..panel.size()], [height, width], at_least(gathered, width * width), multipliers, inverse);
        // `Z₂[to..] -= block · U[from..]`
        let mut subtract = |to: usize, block: (Columns<f64>, bool), from: usize, [rows, depth]: [usize; 2]| {
            let out = ColumnsMut { values: &mut inverse[width + to..], stride: height };
            let right = Columns { values: &multipliers[from..], stride: below.len() };
            subtract_plain_product(out, block, right, [rows, width, depth]);
        };
        const { assert!(STRETCH >= WIDEST) };
        for (source, rows) in &*sources {
            waiting.check()?;
            let (start, count) = (rows.start, rows.len());
            let Columns { values, stride } = self.locate(*source, &below[start..], places, waiting)?;
            let is_contiguous = (places[places.len() - 1] - places[0]) as usize + 1 == places.len();
            let stretch = if is_contiguous { places.len() } else { STRETCH };
            for (skipped, some) in zip((0..).step_by(stretch), places.chunks(stretch)) {
                let block = if is_contiguous {
                    Columns { values: &values[places[0] as usize * (stride + 1)..], stride }
                } else {
                    let room = at_least(gathered, some.len() * count);
                    for (out, &j) in zip(room.chunks_exact_mut(some.len()), &*places) {
                        let column = &values[j as usize * stride..][..stride];
                        zip(out, some).for_each(|(entry, &i)| *entry = column[i as usize]);
                    }
                    Columns { values: &*room, stride: some.len() }
                };
                subtract(start + skipped, (block, false), start, [some.len(), count]);
                // Below the source's own square, the block stands for its mirror image too.
                let square = if skipped == 0 { count } else { 0 };
                if some.len() > square {
                    let mirrored = (Columns { values: &block.values[square..], ..block }, true);
                    subtract(start, mirrored, start + skipped + square, [count, some.len() - square]);
                }
            }
        }
        finish_inverse(inverse, [height, width], multipliers);
        Ok(())
    }
}
