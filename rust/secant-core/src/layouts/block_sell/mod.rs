//! Sliced ELLPACK with sorted rows (SELL-C-σ) for a rectangular matrix of blocks, in float32 or float64. It serves the
//! many products of a multigrid cycle.
//!
//! Eight rows of similar length lie side by side, so there is no branch for each row. Each such slice
//! stores its columns in the fewest bytes that it can. It only gathers, so any threads give the same bits.

mod product;

use std::ops::Range;

pub use product::Finish;

use crate::Result;
use crate::kernels::real::Real;
use crate::kernels::simd::LANES;
use crate::runtime::{Arena, Lease, Scratch, Space, Vector};
use crate::sparse::{BlockCsrView, Shape, Value, with_margin, with_sizes};

/// The largest height or width of a block.
pub const MOST_BLOCK: usize = 24;
/// The most rows in a chunk, whose sums stay in the first-level cache.
const CHUNK: usize = 1024;
/// Smaller entries would make subnormal products, which are slow.
pub(super) const NEGLIGIBLE: f64 = 1e-18;
/// A chunk has about these many entries, so that long rows still give every thread some chunks.
const CHUNK_ENTRIES: usize = 1 << 15;

/// How a slice stores each step's columns, in 16-bit words.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// They follow one another, so the first will do: two words.
    Run,
    /// Each counts from the slice's `base`.
    Near,
    /// Two words each, the low one first.
    Far,
}

struct Slice {
    /// Counted from the chunk's start. A spare lane has the row after the chunk's last.
    rows: [u16; LANES],
    steps: u32,
    base: u32,
    kind: Kind,
    /// All the lanes hold parts of one long row.
    is_long: bool,
}

#[derive(Default)]
struct Chunk {
    slices: Vec<Slice>,
    words: Range<usize>,
    values: Range<usize>,
}

pub struct BlockSell<T> {
    shape: Shape,
    chunk_rows: usize,
    chunks: Vec<Chunk>,
    /// Every column in here lies within the shape.
    words: Vector<u16>,
    /// For each step and each place in a block, one for each lane.
    values: Vector<T>,
    /// With the padding.
    pub entries: usize,
    _slices: Lease,
}

/// What is stored: `left[i] · aᵢⱼ · right[j]`.
#[derive(Clone, Copy)]
pub struct Scaled<'a, V> {
    pub matrix: BlockCsrView<'a, V>,
    pub left: &'a [f64],
    pub right: &'a [f64],
    pub omits_diagonal: bool,
}

/// One chunk, as it is being built.
#[derive(Default)]
struct Draft<T> {
    order: Vec<u64>,
    columns: Vec<[u32; LANES]>,
    words: Vec<u16>,
    values: Vec<T>,
}

impl<T: Real> BlockSell<T> {
    /// `blocks` is about how many the matrix has.
    pub fn new<V: Value>(space: &Space, source: Scaled<V>, blocks: usize) -> Result<Self> {
        let shape = source.matrix.shape;
        let chunk_rows =
            (shape.rows * CHUNK_ENTRIES / (blocks * shape.area()).max(1)).next_power_of_two().clamp(4 * LANES, CHUNK);
        let chunk_rows = chunk_rows.min(CHUNK / shape.block[0] / LANES * LANES);
        let _slices = space.budget.lease(shape.rows / LANES * size_of::<Slice>())?;
        let mut chunks: Vec<_> = (0..shape.rows.div_ceil(chunk_rows)).map(|_| Chunk::default()).collect();
        let (drafts, padded) = (Scratch::new(|| Ok(Draft::default())), with_margin(blocks));
        let mut capacities = [2 * padded, padded * shape.area()];
        loop {
            let mut words = Vector::filled(&space.budget, capacities[0], 0u16)?;
            let mut values = Vector::filled(&space.budget, capacities[1], T::default())?;
            let arenas = (Arena::new(&mut words), Arena::new(&mut values));
            space.parallel_for(chunks.iter_mut().enumerate(), |(k, chunk)| {
                drafts.with(|draft| {
                    chunk.slices = draft.fill(source, k * chunk_rows..shape.rows.min((k + 1) * chunk_rows));
                    let starts = (arenas.0.append(&draft.words), arenas.1.append(&draft.values));
                    chunk.words = starts.0..starts.0 + draft.words.len();
                    chunk.values = starts.1..starts.1 + draft.values.len();
                    Ok(())
                })
            })?;
            let needed = [arenas.0.needed(), arenas.1.needed()];
            if needed[0] <= capacities[0] && needed[1] <= capacities[1] {
                return Ok(Self { shape, chunk_rows, chunks, words, values, entries: needed[1], _slices });
            }
            capacities = needed;
        }
    }
}

impl<T: Real> Draft<T> {
    fn fill<V: Value>(&mut self, source: Scaled<V>, rows: Range<usize>) -> Vec<Slice> {
        let (matrix, top, spare) = (source.matrix, rows.start, rows.len() as u16);
        let skips = source.omits_diagonal && matrix.shape.area() == 1;
        let length = |i: usize| {
            let columns = matrix.columns(i);
            columns.len() - if skips { columns.iter().filter(|&&j| j as usize == i).count() } else { 0 }
        };
        let mut order = std::mem::take(&mut self.order);
        order.clear();
        order.extend(rows.map(|i| (length(i) as u64) << 16 | (i - top) as u64));
        sort_by_length(&mut order);
        self.words.clear();
        self.values.clear();
        let (mut slices, mut rest) = (Vec::with_capacity(order.len().div_ceil(LANES)), &order[..]);
        while let Some(longest) = rest.last().map(|key| (key >> 16) as usize) {
            let group = &rest[rest.len().saturating_sub(LANES)..];
            let is_long = longest > 2 * LANES
                && 2 * group.iter().map(|key| (key >> 16) as usize).sum::<usize>() < LANES * longest;
            let group = if is_long { &group[group.len() - 1..] } else { group };
            let steps = if is_long { longest.div_ceil(LANES) } else { longest };
            let rows = std::array::from_fn(|lane| group.get(lane).map_or(spare, |&key| key as u16));
            let members = (top, &rows[..group.len()]);
            with_sizes!(
                block = matrix.shape.block,
                [[1, 1], [3, 3]],
                self.copy(source, block, members, steps, is_long)
            );
            let (kind, base) = self.encode(matrix.shape.columns);
            slices.push(Slice { rows, steps: steps as u32, base, kind, is_long });
            rest = &rest[..rest.len() - group.len()];
        }
        self.order = order;
        slices
    }

    /// Appends the values of one slice, and leaves its columns in `self.columns`.
    #[inline(always)]
    fn copy<V: Value>(
        &mut self,
        Scaled { matrix, left, right, omits_diagonal }: Scaled<V>,
        [high, wide]: [usize; 2],
        (top, rows): (usize, &[u16]),
        steps: usize,
        is_long: bool,
    ) {
        let (area, start) = (high * wide, self.values.len());
        let padding = rows.last().and_then(|&row| matrix.columns(top + usize::from(row)).first());
        self.columns.clear();
        self.columns.resize(steps, [padding.map_or(0, |&j| j); LANES]);
        self.values.resize(start + steps * area * LANES, T::default());
        let (columns, values) = (self.columns.as_flattened_mut(), &mut self.values[start..]);
        for (lane, &row) in rows.iter().enumerate() {
            let (i, mut at) = (top + usize::from(row), lane);
            let left = &left[i * high..][..high];
            for (j, block) in matrix.blocks(i, area) {
                let is_omitted = omits_diagonal && i == j;
                if is_omitted && area == 1 {
                    continue;
                }
                columns[at] = j as u32;
                let (right, values) =
                    (&right[j * wide..][..wide], &mut values[at / LANES * LANES * area + at % LANES..]);
                for r in 0..high {
                    for c in 0..wide {
                        let value = left[r] * block[r * wide + c].into() * right[c];
                        let is_kept = value.abs() > NEGLIGIBLE && !(is_omitted && r == c);
                        values[(r * wide + c) * LANES] = T::of(if is_kept { value } else { 0.0 });
                    }
                }
                at += if is_long { 1 } else { LANES };
            }
        }
    }

    /// Appends the words for `self.columns`, and returns their kind and base.
    fn encode(&mut self, width: usize) -> (Kind, u32) {
        let columns = self.columns.as_flattened();
        let (low, high) = columns.iter().fold((u32::MAX, 0), |(low, high), &j| (low.min(j), high.max(j)));
        assert!(columns.is_empty() || (high as usize) < width, "a column lies outside the matrix");
        let is_run = |step: &[u32; LANES]| *step == std::array::from_fn(|lane| step[0].wrapping_add(lane as u32));
        if self.columns.iter().all(is_run) {
            self.words.extend(self.columns.iter().flat_map(|step| [step[0] as u16, (step[0] >> 16) as u16]));
            (Kind::Run, 0)
        } else if high - low <= u32::from(u16::MAX) {
            self.words.extend(columns.iter().map(|&j| (j - low) as u16));
            (Kind::Near, low)
        } else {
            self.words.extend(columns.iter().flat_map(|&j| [j as u16, (j >> 16) as u16]));
            (Kind::Far, 0)
        }
    }
}

/// Sorts keys that hold a length above a rising 16-bit row. Most lengths are small, and are counted.
fn sort_by_length(keys: &mut Vec<u64>) {
    const COUNTED: usize = 128;
    let (count, mut starts) = (keys.len(), [0; COUNTED + 2]);
    let bucket = |key: u64| ((key >> 16) as usize).min(COUNTED);
    keys.iter().for_each(|&key| starts[bucket(key) + 1] += 1);
    (0..=COUNTED).for_each(|k| starts[k + 1] += starts[k]);
    keys.resize(2 * count, 0);
    let (unsorted, sorted) = keys.split_at_mut(count);
    let first_long = starts[COUNTED];
    for &key in &*unsorted {
        sorted[starts[bucket(key)]] = key;
        starts[bucket(key)] += 1;
    }
    sorted[first_long..].sort_unstable();
    keys.drain(..count);
}
