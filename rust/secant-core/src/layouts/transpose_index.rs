//! An index of the transposed entries, for a layout that stores one triangle: for each column, its entries in later
//! chunks.
//!
//! A thread needs those to finish its own rows. Without the index it searches the whole band after them. That is cheap
//! for a few threads or a narrow band. With many threads and a wide one, each would read more than its own part.

use std::ops::Range;

use crate::runtime::{Space, Vector};

pub struct TransposeIndex {
    starts: Vector<u32>,
    /// Each entry's row, and where the layout keeps it. They come in the order of a product on one thread.
    rows: Vector<u32>,
    places: Vector<u32>,
}

/// Takes an entry's column, its row, and its place in the layout.
pub type Visit<'a> = &'a mut dyn FnMut(usize, usize, usize);

impl TransposeIndex {
    /// `None` where searching the band is cheap, or the index does not fit in `room`. `each` visits every entry, in
    /// order.
    pub fn new(space: &Space, band: usize, columns: usize, room: usize, each: impl Fn(Visit)) -> Option<Self> {
        (space.threads() > 2 && 2 * band * space.threads() > space.len()).then_some(())?;
        let mut starts = Vector::filled(&space.budget, columns + 2, 0u32).ok()?;
        let next = &mut starts[..];
        each(&mut |column, _, _| next[column + 2] += 1);
        (0..columns).for_each(|k| next[k + 2] += next[k + 1]);
        let count = Some(next[columns + 1] as usize).filter(|count| 8 * count + 4 * columns <= room)?;
        let list = || Vector::filled(&space.budget, count, 0u32).ok();
        let (mut rows, mut places) = (list()?, list()?);
        let slots = (&mut rows[..], &mut places[..]);
        each(&mut |column, row, place| {
            let at = next[column + 1] as usize;
            (slots.0[at], slots.1[at], next[column + 1]) = (row as u32, place as u32, at as u32 + 1);
        });
        Some(Self { starts, rows, places })
    }

    /// The entries of a column from row `first` on, which starts a chunk: each one's row, and its place.
    #[inline(always)]
    pub fn entries_from(&self, column: usize, first: usize) -> impl Iterator<Item = (usize, usize)> {
        let span: Range<usize> = self.starts[column] as usize..self.starts[column + 1] as usize;
        let (rows, places) = (&self.rows[span.clone()], &self.places[span]);
        let paid = rows.partition_point(|&row| (row as usize) < first);
        rows[paid..].iter().zip(&places[paid..]).map(|(&row, &place)| (row as usize, place as usize))
    }
}
