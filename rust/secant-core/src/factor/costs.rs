//! What a factor's stages cost, in nanoseconds on two cores. They are estimated from counts alone, so that choices repeat.

/// Minimum degree runs on one thread, and cannot be interrupted. A mesh on which it takes longer is dissected at once.
pub const LONG_BY_DEGREE: f64 = 8e7;

pub fn minimum_degree(vertices: usize, edges: usize) -> f64 {
    5e3 + 500.0 * vertices as f64 + 60.0 * edges as f64
}

pub fn dissection(vertices: usize, edges: usize) -> f64 {
    (120.0 * vertices as f64 + 9.0 * edges as f64) * (vertices as f64 / 100.0).log2().max(1.0)
}

/// In float64.
pub fn numeric(rows: usize, entries: f64, multiplications: f64) -> f64 {
    // A large factor takes new pages of memory.
    200.0 * rows as f64 + 8.0 * entries + 8.0 * (entries - 4e6).max(0.0) + 0.07 * multiplications
}

pub fn solve(rows: usize, entries: f64) -> f64 {
    30.0 * rows as f64 + 1.8 * entries
}

/// In float32 the factor takes about half the time, and a right-hand side about twice.
pub fn suits_single(rows: usize, (entries, multiplications): (f64, f64), solves: f64) -> bool {
    let saving = 0.45 * numeric(0, entries, multiplications);
    saving > 1e7 && saving > 1.5 * solves * solve(rows, entries)
}

/// With the structure, for a matrix whose graph has not been looked at.
pub fn ordering(rows: usize, entries: usize) -> f64 {
    // Long rows tend to have twins, which merge.
    let edges = entries.min(12 * rows + entries / 4);
    let (by_degree, dissected) = (minimum_degree(rows, edges), dissection(rows, entries));
    100.0 * rows as f64 + 15.0 * entries as f64 + if by_degree > LONG_BY_DEGREE { dissected } else { by_degree }
}

/// The same where rows merge well, and so a bound from below.
pub fn least_ordering(rows: usize, entries: usize) -> f64 {
    3e4 + 450.0 * rows as f64 + 25.0 * entries as f64
}

/// Two searches of the graph.
pub fn breadth_first(rows: usize, entries: usize) -> f64 {
    30.0 * rows as f64 + 4.0 * entries as f64
}

/// The factor of a band, in float64.
pub fn band(rows: usize, entries: f64, multiplications: f64) -> f64 {
    80.0 * rows as f64 + 4.0 * entries + 0.09 * multiplications
}

/// What a band costs beyond the factor of a good order, which has about 0.4 of its entries and 0.15 of its work.
pub fn excess_of_band(rows: usize, (entries, multiplications): (f64, f64), solves: f64) -> f64 {
    let sparser = numeric(rows, 0.4 * entries, 0.15 * multiplications);
    band(rows, entries, multiplications) - sparser + solves * solve(0, 0.6 * entries)
}
